//! Gets from a node to its file on the origin, by a name that must still lead there.

use super::lease::{Claim, Lease};
use super::lookup::Lookups;
use super::name::{Link, LinkRef, Name};
use super::node::{Passage, ROOT};
use crate::call::Context;
use crate::copies::NodeId;
use crate::error::{Error, Result, STALE};
use crate::origin::{Freshness, Subject};
use nix::errno::Errno;

impl Lookups {
    /// Runs `body` with a way to the node's file: its path, or if it has none a descriptor.
    pub fn with_subject<T>(
        &self,
        cx: &Context,
        id: NodeId,
        body: impl Fn(Subject<'_>) -> Result<T>,
    ) -> Result<T> {
        let lease = match self.lease(cx, &[Claim::Node(id)]) {
            Err(STALE) => return body(self.intake.descriptor(id).ok_or(STALE)?.subject()),
            lease => lease?,
        };
        let attr = self.memory.read(|tree| tree.node(id).map(|node| node.attr))?;
        let result = self.unless_moved(id, body(Subject::Named(lease.path(0), &attr)));
        drop(lease);
        if !matches!(result, Err(STALE)) || !attr.identity.is_known() {
            return result;
        }
        // A program that holds the file means that one, and gets no second try from the kernel.
        let lost_one = self.confirm_names(cx, id, usize::MAX) == Err(STALE);
        match self.memory.read(|tree| tree.has(id, |node| tree.is_open(node) && node.has_name())) {
            true if lost_one => self.with_subject(cx, id, body),
            _ => result,
        }
    }

    /// A lease for a change of names. A program means the folder that it has come to, so its path must not
    /// lead to another that has taken its place.
    pub fn lease_to_edit(&self, cx: &Context, claims: &[Claim<'_>]) -> Result<Lease<'_>> {
        let lease = self.lease(cx, claims)?;
        for (at, claim) in claims.iter().enumerate() {
            if let Claim::Add(folder, _) | Claim::Take(folder, _) = *claim
                && folder != ROOT
                && let known = self.memory.facts(folder)?.attr
                && known.identity.is_known()
                && let Some(path) = lease.path(at).parent()
            {
                match self.origin.stat(cx, path, Freshness::Identity) {
                    Ok(seen) if !known.same_file(&seen.attr) && !seen.attr.awaits_mount() => {
                        return self.unless_moved(folder, Err(STALE));
                    }
                    // The change itself meets any such error again.
                    Ok(_) | Err(Error::Os(_)) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(lease)
    }

    /// The kernel does not say by which name a program has come to a file. So before one that has
    /// several, but no more than `most`, is changed, each must be seen to lead to it still.
    pub fn confirm_names(&self, cx: &Context, id: NodeId, most: usize) -> Result<()> {
        let links: Vec<_> =
            self.memory.read(|tree| Ok::<_, Error>(tree.node(id)?.links().cloned().collect()))?;
        let mut outcome = Ok(());
        for link in links.iter().filter(|_| (2..=most).contains(&links.len())) {
            self.recheck(cx, link)?;
            outcome = outcome.and(if self.child(link) == Some(id) { Ok(()) } else { Err(STALE) });
        }
        outcome
    }

    /// Asks about a name, and if its path is broken, about the folders on the way.
    fn recheck(&self, cx: &Context, link: &Link) -> Result<()> {
        match self.check_name(cx, LinkRef(link.parent, &link.name), Freshness::Forced) {
            Err(STALE) => {
                let above = self.memory.read(|tree| tree.nodes.get(link.parent)?.link().cloned());
                above.map_or(Ok(()), |above| self.recheck(cx, &above))
            }
            Ok(_) | Err(Error::Os(Errno::EACCES)) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Waits for a rename or removal that is taking this name from its node.
    pub fn await_removal(&self, cx: &Context, Link { parent, name }: &Link) -> Result<()> {
        self.memory.wait_for(cx, |tree| {
            let own = tree.own_spelling(*parent, name);
            let node = tree.child_node(*parent, own.as_ref().unwrap_or(name));
            (cx.stale_ok || node.is_none_or(|node| node.passage != Passage::Moving)).then_some(())
        })
    }

    /// Has the origin mount what belongs on a folder, and takes in the mounted folder's attributes.
    pub(super) fn mount(&self, cx: &Context, id: NodeId) -> Result<()> {
        let lease = self.lease(cx, &[Claim::Node(id)])?;
        let _ = self.origin.try_folder(cx, lease.path(0));
        drop(lease);
        self.check_node(cx, id, self.freshness())
    }

    pub fn read_link(&self, cx: &Context, id: NodeId) -> Result<Name> {
        self.revalidate(cx, id)?;
        if let Some(target) = self.memory.read(|tree| tree.nodes.get(id)?.target().cloned()) {
            return Ok(target);
        }
        let lease = self.lease(cx, &[Claim::Node(id)])?;
        let asked = self.origin.asking(Freshness::Any);
        let read = match self.origin.read_link(cx, lease.path(0)) {
            Err(Error::Os(Errno::ENOENT | Errno::EINVAL)) => Err(STALE),
            read => read,
        };
        let target = Name::from(self.unless_moved(id, read)?);
        self.memory.with(|tree| {
            tree.note_read(id, asked);
            tree.update(id, |node| node.set_target(target.clone()));
            tree.save(id);
        });
        Ok(target)
    }
}
