//! What happens to each request between its arrival and its call.

use super::convert::{RESENT, caller};
use super::pacing::Pacing;
use super::replies::Address;
use super::resent::Resent;
use super::wire::Wire;
use crate::call::Caller;
use crate::copies::NodeId;
use crate::error::Result;
use crate::fs::{Answered, Fs};
use crate::names::{Link, Loss, ROOT, Staleness};
use crate::session::HandleId;
use fuser::Request;
use std::sync::Arc;

/// What a request is about, and whether it can be carried out twice.
#[derive(Clone, Copy)]
pub(super) enum About<'a> {
    /// It can be carried out twice, even if it is a lock, a sync or the writing of mapped pages.
    Looks(NodeId),
    Changes(NodeId),
    /// Even its program must not repeat it.
    Appends(HandleId),
    /// It makes, moves or removes these names. The node is the last name's folder, or a hard link's file.
    Names(&'a [Link], NodeId),
}

impl<'a> About<'a> {
    pub fn name(link: &'a Link) -> About<'a> {
        About::Names(std::slice::from_ref(link), link.parent)
    }

    fn links(self) -> &'a [Link] {
        if let About::Names(links, _) = self { links } else { &[] }
    }

    fn nodes(self) -> [NodeId; 2] {
        match self {
            About::Looks(id) | About::Changes(id) => [id, ROOT],
            About::Appends(handle) => [handle.inode.id, ROOT],
            About::Names(links, other) => [links[0].parent, other],
        }
    }
}

pub(super) struct Entrance {
    pub fs: Fs,
    pub wire: Arc<Wire>,
    resent: Arc<Resent>,
    pacing: Pacing,
}

impl Entrance {
    pub fn new(fs: Fs, wire: Arc<Wire>, resent: Arc<Resent>) -> Entrance {
        Entrance { fs, pacing: Pacing::new(wire.clone()), wire, resent }
    }

    /// Has `call` make the request's call, once the nodes that an earlier process has named are known.
    /// `unused` is fuser's own means to reply.
    pub fn pass<R>(
        &self,
        (request, unused): (&Request, R),
        about: About<'_>,
        call: impl FnOnce(&Fs, Caller, Address) -> Answered + Send + 'static,
    ) {
        let nodes = about.nodes();
        self.pass_known((request, unused), about, |fs, by, to| {
            if nodes.iter().all(|id| fs.session.inheritance().knows(*id)) {
                return call(fs, by, to);
            }
            let (own, caller) = (fs.clone(), by.clone());
            fs.adopt(by, nodes, move |adopted: Result<()>| match adopted {
                Ok(()) => _ = call(&own, caller, to),
                Err(error) => to.fail(error),
            })
        });
    }

    /// [`Entrance::pass`] for a request whose nodes are open or need not be known.
    pub fn pass_known<R>(
        &self,
        (request, unused): (&Request, R),
        about: About<'_>,
        call: impl FnOnce(&Fs, Caller, Address) -> Answered,
    ) {
        // Dropping it would send an error. It owns nothing but a reference to fuser's descriptor.
        std::mem::forget(unused);
        if let Some(to) = self.address(request.request_id().0, about) {
            self.pacing.after(request, call(&self.fs, caller(request), to));
        }
    }

    /// `None` if the request is not to be carried out again.
    fn address(&self, unique: u64, about: About<'_>) -> Option<Address> {
        let (session, request) = (&self.fs.session, unique & !RESENT);
        let marks = [0, 1].map(|at| about.links().get(at).map_or(0, Link::mark));
        let is_repeatable = matches!(about, About::Looks(_));
        let begun =
            (!is_repeatable).then(|| self.fs.crash_state.note_request(request, marks)).flatten();
        let address = Address::new(self.wire.clone(), unique, begun);
        if unique & RESENT == 0 {
            return Some(address);
        }
        session.was_resent(request);
        // The kernel turns the failure of a write's second half into a short count, which programs make up for.
        let (fs, handle) =
            (self.fs.clone(), if let About::Appends(handle) = about { Some(handle) } else { None });
        let on_failure = move || handle.into_iter().for_each(|it| fs.session.opener().fail(it));
        let address = self.resent.claim(request, address, on_failure);
        if address.is_none() {
            // The kernel takes an error to mean that nothing has changed.
            about
                .links()
                .iter()
                .for_each(|link| session.outdated_name(link.clone(), Loss::Possible));
            session.doubt(about.nodes()[0], Staleness::Attributes);
        }
        address
    }
}
