//! Keeps a path true while a call on the origin uses it.
//!
//! A rename or removal waits for the calls whose paths go through its node, and holds new ones back.
//! A lease is taken all at once and never on a node that is moving, so leases cannot wait in a circle
//! as long as no thread takes a second one.

use super::memory::Memory;
use super::name::Link;
use super::node::Passage;
use super::tree::Tree;
use crate::call::{Context, Reach, Who};
use crate::copies::NodeId;
use crate::error::Result;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

/// What a call needs a path for.
#[derive(Clone, Copy)]
pub(crate) enum Claim<'a> {
    Node(NodeId),
    /// A name to look at.
    Name(NodeId, &'a OsStr),
    /// A name that may be made.
    Add(NodeId, &'a OsStr),
    /// A name that may be removed or replaced.
    Take(NodeId, &'a OsStr),
}

/// One path for each [`Claim`]. No rename or removal through the mount changes them until this is dropped.
pub(crate) struct Lease<'a> {
    memory: &'a Memory,
    plan: LeasePlan,
}

#[derive(Default)]
struct LeasePlan {
    paths: Vec<PathBuf>,
    /// For each claim whose name is an alias, the child's own.
    own: Vec<Option<Link>>,
    used: Vec<NodeId>,
    moving: Vec<NodeId>,
    edited: Vec<NodeId>,
}

impl LeasePlan {
    fn new(tree: &Tree, who: &Who, claims: &[Claim<'_>]) -> Result<LeasePlan> {
        let mut plan = LeasePlan::default();
        for claim in claims {
            let (id, name) = match *claim {
                Claim::Node(id) => tree
                    .link_for(id, who)
                    .map_or((id, None), |link| (link.parent, Some(&*link.name))),
                Claim::Name(id, name) | Claim::Add(id, name) | Claim::Take(id, name) => {
                    (id, Some(name))
                }
            };
            let own = name.and_then(|name| tree.own_spelling(id, name));
            let (name, lineage) = (own.as_deref().or(name), tree.lineage(id)?);
            plan.paths.push(lineage.iter().rev().map(|(_, name)| &***name).chain(name).collect());
            plan.used.extend(lineage.iter().map(|(id, _)| *id));
            let child = name.and_then(|name| tree.child(id, name));
            match claim {
                Claim::Take(..) => plan.moving.extend(child),
                _ => plan.used.extend(child),
            }
            if matches!(claim, Claim::Add(..) | Claim::Take(..)) {
                plan.edited.push(id);
            }
            plan.own.push(own.map(|name| Link { parent: id, name }));
        }
        // Only an impossible rename has a node in both roles, and the origin will refuse it.
        plan.moving.retain(|id| !plan.used.contains(id));
        Ok(plan)
    }

    /// Marks the nodes, unless one of them is moving.
    fn take(self, tree: &mut Tree) -> Option<LeasePlan> {
        let is_moving = |id: &NodeId| tree.has(*id, |node| node.passage == Passage::Moving);
        if self.used.iter().chain(&self.moving).any(is_moving) {
            return None;
        }
        self.used.iter().for_each(|id| tree.update(*id, |node| node.leases += 1));
        for id in &self.moving {
            tree.update(*id, |node| (node.passage, node.holds) = (Passage::Moving, node.holds + 1));
        }
        self.edited.iter().for_each(|id| tree.update_folder(*id, |folder| folder.editing += 1));
        Some(self)
    }
}

impl<'a> Lease<'a> {
    pub(super) fn take(
        memory: &'a Memory,
        cx: &Context,
        claims: &[Claim<'_>],
    ) -> Result<Lease<'a>> {
        cx.need(Reach::Origin)?;
        let who = cx.who();
        let plan = memory.wait_for(cx, |tree| {
            LeasePlan::new(tree, who, claims).map(|plan| plan.take(tree)).transpose()
        })??;
        let lease = Lease { memory, plan };
        for id in &lease.plan.moving {
            memory.wait_for(cx, |tree| (!tree.has(*id, |node| node.leases > 0)).then_some(()))?;
        }
        Ok(lease)
    }

    /// The child's own name, if that of the claim with this index is an alias.
    pub fn own_spelling(&self, claim: usize) -> Option<&Link> {
        self.plan.own[claim].as_ref()
    }

    /// The path of the claim with this index.
    pub fn path(&self, claim: usize) -> &Path {
        &self.plan.paths[claim]
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.memory.with(|tree| {
            for id in &self.plan.edited {
                let now = tree.runtime.now();
                tree.update_folder(*id, |folder| {
                    (folder.editing, folder.edited) = (folder.editing - 1, now);
                });
                tree.expire(*id);
            }
            for id in &self.plan.moving {
                tree.update(*id, |node| node.passage = Passage::Open);
                tree.let_go(*id);
            }
            for id in &self.plan.used {
                tree.update(*id, |node| node.leases -= 1);
                tree.release(*id);
            }
        });
        self.memory.announce_progress();
    }
}
