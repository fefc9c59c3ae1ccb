//! Has the client of a URL connect again while the origin is offline.

use super::orders::{Order, Orders};
use crate::client::{Backoff, Client};
use crate::fs::Fs;
use crate::origin::Health;
use crate::work;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{
    AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, recv, socket,
};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A probe finds a new mount within this time.
const SETTLING: Duration = Duration::from_secs(3);
/// The kernel is given this long to get a lost SMB session back by itself.
const RELOGIN: Duration = Duration::from_secs(1);
/// Milliseconds between two looks at the origin's health, while it is online and otherwise.
const LOOKS: (u16, u16) = (1000, 50);

pub(super) fn start(fs: Fs, client: Arc<Client>, orders: Orders) {
    if client.logs_in_at_each_call() {
        // Each probe would be a login, so only the tries below, with their pauses, may reach the server.
        let orders = orders.clone();
        client
            .hidden_mount
            .give_up_failed_mounts(move |failed| orders.give(Order::ClientFailed(failed)));
    }
    work::service("reconnect", move || {
        let (network, mut backoff) = (network_changes().ok(), Backoff::new(Instant::now()));
        let (mut connected, mut doubted) = (None::<Instant>, None::<Instant>);
        let mut lost = None;
        while !client.is_stopped() {
            let is_in_doubt = doubted.is_some_and(|since| since.elapsed() < SETTLING);
            let is_well = fs.origin.is_online() && !is_in_doubt;
            if wait(&client, network.as_ref(), if is_well { LOOKS.0 } else { LOOKS.1 }) {
                backoff.network_changed(Instant::now());
            }
            // An open file would keep the mount alive anyway, and may yet get its session back.
            let is_lost = is_well && client.has_lost_session() && fs.content.open_count() == 0;
            lost = is_lost.then(|| lost.unwrap_or_else(Instant::now));
            if lost.is_some_and(|since| since.elapsed() >= RELOGIN) {
                client.hidden_mount.note_failure(Errno::ECONNRESET);
                doubted = Some(Instant::now());
                fs.origin.suspect();
            }
            let (said, has_ended) = client.take_news();
            said.into_iter().for_each(|said| log::warn!("the origin's client says: {said}"));
            doubted = has_ended.then(Instant::now).or(doubted);
            if has_ended || is_in_doubt {
                fs.origin.suspect();
            }
            if fs.origin.is_online() && !is_in_doubt {
                (backoff, connected) = (Backoff::new(Instant::now()), None);
            }
            let is_settling = connected.is_some_and(|since| since.elapsed() < SETTLING);
            if !matches!(fs.origin.health(), Health::Offline(_))
                || is_settling
                || !backoff.is_due(Instant::now())
            {
                continue;
            }
            let outcome = client.connect(&fs.settings.get());
            let is_refused = outcome.as_ref().is_err_and(|failure| failure.is_refusal());
            backoff.tried(Instant::now(), is_refused);
            if outcome.is_ok() {
                (connected, doubted) = (Some(Instant::now()), None);
            }
            // A successor must not try a password that has been refused.
            if outcome.is_ok() || is_refused {
                orders.give(Order::ClientChanged(outcome.ok().flatten()));
            }
        }
    });
}

/// A socket that becomes readable when an address or a route comes or goes, as after a suspend.
fn network_changes() -> nix::Result<OwnedFd> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let changes = socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute)?;
    let groups = libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_IFADDR;
    bind(changes.as_raw_fd(), &NetlinkAddr::new(0, groups as u32)).map(|()| changes)
}

/// Waits for news of the client or the network, and says whether the network has changed.
fn wait(client: &Client, network: Option<&OwnedFd>, milliseconds: u16) -> bool {
    let news = client.news();
    let all = network.into_iter().chain(&news).map(|fd| PollFd::new(fd.as_fd(), PollFlags::POLLIN));
    let _ = poll(&mut all.collect::<Vec<_>>(), milliseconds);
    let take = || recv(network?.as_raw_fd(), &mut [0; 64], MsgFlags::empty()).ok();
    std::iter::from_fn(take).count() > 0
}
