//! Keeps a path true while a call on the origin uses it.
//!
//! A rename or removal waits for the calls whose paths go through its node, and holds new ones back.
//! A lease is taken all at once and never on a node that is moving, so leases cannot wait in a circle
//! as long as no thread takes a second one.

use super::Meta;
use super::tree::Tree;
use crate::error::Result;
use crate::origin::{Context, Reach, Who};
use crate::store::NodeId;
use crate::table::Tick;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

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

pub(crate) struct Lease<'a> {
    meta: &'a Meta,
    plan: Plan,
}

#[derive(Default)]
struct Plan {
    paths: Vec<PathBuf>,
    used: Vec<NodeId>,
    moving: Vec<NodeId>,
    edited: Vec<NodeId>,
}

impl Plan {
    fn new(tree: &Tree, who: &Who, claims: &[Claim<'_>]) -> Result<Plan> {
        let mut plan: Plan = Plan::default();
        for claim in claims {
            let (id, name) = match *claim {
                Claim::Node(id) => tree
                    .link_for(id, who)
                    .map_or((id, None), |link| (link.parent, Some(&*link.name))),
                Claim::Name(id, name) | Claim::Add(id, name) | Claim::Take(id, name) => {
                    (id, Some(name))
                }
            };
            let lineage = tree.lineage(id)?;
            plan.paths.push(lineage.iter().rev().map(|(_, name)| &***name).chain(name).collect());
            plan.used.extend(lineage.iter().map(|(id, _)| *id));
            let child: Option<NodeId> = name.and_then(|name| tree.child(id, name));
            match claim {
                Claim::Take(..) => plan.moving.extend(child),
                _ => plan.used.extend(child),
            }
            if matches!(claim, Claim::Add(..) | Claim::Take(..)) {
                plan.edited.push(id);
            }
        }
        // Only an impossible rename has a node in both roles, and the origin will refuse it.
        plan.moving.retain(|id| !plan.used.contains(id));
        Ok(plan)
    }
}

impl Meta {
    pub fn lease<'a>(&'a self, cx: &Context, claims: &[Claim<'_>]) -> Result<Lease<'a>> {
        cx.need(Reach::Origin)?;
        let who: &Who = cx.who();
        let mut tree = self.tree.lock();
        let plan: Plan = loop {
            let plan: Plan = Plan::new(&tree, who, claims)?;
            if !plan
                .used
                .iter()
                .chain(&plan.moving)
                .any(|id| tree.node(*id).is_ok_and(|node| node.moving))
            {
                break plan;
            }
            cx.wait(&self.progress, &mut tree)?;
        };
        for id in &plan.used {
            tree.node_mut(*id).into_iter().for_each(|node| node.leases += 1);
        }
        for id in &plan.moving {
            tree.node_mut(*id)
                .into_iter()
                .for_each(|node| (node.moving, node.holds) = (true, node.holds + 1));
        }
        for id in &plan.edited {
            tree.folder_mut(*id).into_iter().for_each(|folder| folder.editing += 1);
        }
        let mut waited: Result<()> = Ok(());
        while waited.is_ok()
            && plan.moving.iter().any(|id| tree.node(*id).is_ok_and(|node| node.leases > 0))
        {
            waited = cx.wait(&self.progress, &mut tree);
        }
        drop(tree);
        let lease: Lease<'a> = Lease { meta: self, plan };
        waited.map(|()| lease)
    }
}

impl Lease<'_> {
    /// The path of the claim with this index.
    pub fn path(&self, claim: usize) -> &Path {
        &self.plan.paths[claim]
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.meta.with(|tree| {
            for id in &self.plan.edited {
                tree.folder_mut(*id).into_iter().for_each(|folder| {
                    (folder.editing, folder.edited) = (folder.editing - 1, Tick::now())
                });
                tree.expire(*id);
            }
            for id in &self.plan.moving {
                tree.node_mut(*id).into_iter().for_each(|node| node.moving = false);
                tree.forget(*id, 1);
            }
            for id in &self.plan.used {
                tree.node_mut(*id).into_iter().for_each(|node| node.leases -= 1);
                tree.release(*id);
            }
        });
        self.meta.progress.notify_all();
    }
}
