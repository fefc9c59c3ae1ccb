//! `nearcache serve`: the process that the holder starts, to make a mount or to take one over.

mod allocator;
mod cleaner;
mod signals;

use super::logging::{self, Destination};
use crate::client::{Client, Url};
use crate::content;
use crate::daemon::{Daemon, Holder, Orders, Predecessor, Running};
use crate::handover::{Message, Plan, state, unpack};
use crate::spawner;
use crate::text::escape;
use anyhow::{Context, Result, bail};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::setsid;
use parking_lot::Mutex;
use std::path::PathBuf;
use std::process::{self, ExitCode};
use std::sync::Arc;

#[derive(clap::Args)]
#[command(hide = true)]
pub(super) struct Args {
    #[arg(long)]
    syslog: bool,
    /// Only for `ps` to show
    mountpoint: PathBuf,
}

/// Locked while the mount is being made, so that a signal cannot leave half of one behind.
static ORDERS: Mutex<Option<Orders>> = Mutex::new(None);

pub(super) fn run(args: Args) -> Result<ExitCode> {
    allocator::tune();
    let holder = Arc::new(Holder::connect()?);
    logging::init(if args.syslog { Destination::System } else { Destination::Stderr });
    let outcome = start(&holder, args.syslog).and_then(Running::wait);
    // The holder passes an error on to whoever is to hear of it.
    holder.tell(
        &outcome
            .as_ref()
            .map_or_else(|error| Message::Failed(format!("{error:#}")), |()| Message::Done),
    );
    Ok(if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn start(holder: &Arc<Holder>, in_background: bool) -> Result<Running> {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
    content::make_room_for_descriptors();
    signals::on_termination(stop)?;
    spawner::start()?;
    let (plan, client, predecessor) = await_task(holder)?;
    let client_error = client.as_ref().and_then(|client| client.hidden_mount.state().error);
    let (options, is_first) = (plan.options()?, predecessor.is_none());
    let (origin, mountpoint) = (escape(&plan.origin.0), escape(&plan.mountpoint.0));
    let daemon = Daemon::prepare(plan, options.clone(), client, predecessor)?;

    let mut orders = ORDERS.lock();
    let running = daemon.serve(holder.clone())?;
    *orders = Some(running.orders());
    drop(orders);
    if is_first && in_background {
        // Not before: an automounter lets only its own process group reach the mount point.
        let _ = setsid();
    }
    if let Some(error) = client_error.filter(|_| is_first) {
        holder.tell(&Message::Warning(format!(
            "{origin}: {error}; serving from the cache, and trying again"
        )));
    }

    if options.cleaner
        && let Err(error) = cleaner::keep_running(cleaner::find_program(), &options.cache_dir)
    {
        let warning = format!("{error:#}; nothing will be evicted until a cleaner runs");
        log::warn!("{warning}");
        holder.tell(&Message::Warning(warning));
    }
    match is_first {
        true => log::info!("{origin} is mounted on {mountpoint}"),
        false => log::info!("pid {} has taken over {mountpoint}", process::id()),
    }
    holder.tell(&Message::Ready);
    Ok(running)
}

/// Waits until the holder says to make a mount or to take one over. An offer that comes first has the
/// plan to go on with.
fn await_task(holder: &Holder) -> Result<(Plan, Option<Client>, Option<Predecessor>)> {
    let mut offered = None;
    loop {
        let Some((message, Some(parcel))) = holder.hear(None)? else {
            bail!("the process that holds the mount is of a release that this one cannot follow");
        };
        let unreadable = "cannot read the mount's options";
        match message {
            Message::Mount => {
                let ((plan, left), mut fds) =
                    unpack::<(Plan, Option<state::Client>)>(&parcel).context(unreadable)?;
                let client = Url::parse(&plan.origin.0)?.zip(left);
                return Ok((
                    plan,
                    client.map(|(url, left)| Client::take_over(url, left, &mut fds)),
                    None,
                ));
            }
            Message::Offer => {
                offered.insert(unpack::<Plan>(&parcel).context(unreadable)?.0).options()?;
                allocator::warm_up();
                holder.tell(&Message::Accepted);
            }
            Message::TakeOver(start) => {
                let mut predecessor = Predecessor::read(&parcel, start)?;
                return Ok((
                    offered.unwrap_or_else(|| predecessor.plan.clone()),
                    predecessor.client.take(),
                    Some(predecessor),
                ));
            }
            _ => {}
        }
    }
}

fn stop() {
    match &*ORDERS.lock() {
        Some(orders) => orders.stop(),
        None => process::exit(1),
    }
}
