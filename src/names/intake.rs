//! The way in for the origin's answers about a name or an open file. What the mount's own changes lead
//! to goes through `edits.rs` instead.
//!
//! Before an answer is entered, two questions are settled that may need the origin again. Is this a new
//! name of a file that is known by another? And where the origin has no identities, was an open file
//! rewritten, or has another taken its name?

use super::facts::Generation;
use super::name::{Link, LinkRef};
use super::node::{Naming, Node};
use super::store::Store;
use super::tree::Tree;
use crate::call::Context;
use crate::copies::NodeId;
use crate::origin::{Attr, Freshness, Origin, OriginFile, Seen};
use std::path::Path;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

/// A name that has just been found to lead to a new file, and has moved on again, is being replaced in a loop.
const NEWBORN: Duration = Duration::from_secs(1);

/// What only the owner of the open files can tell.
pub(crate) trait OpenFiles: Send + Sync {
    /// Any descriptor that is open on the origin.
    fn descriptor(&self, id: NodeId) -> Option<Arc<OriginFile>>;
    /// Whether the file at `path`, which has the attributes `new`, is another than the node's.
    fn was_replaced(&self, cx: &Context, id: NodeId, path: &Path, new: &Attr) -> bool;
}

/// What became of the node that a name led to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Binding {
    Kept,
    /// Another file has taken the name, so the node has lost it.
    Parted,
}

pub(crate) struct Intake {
    store: Arc<Store>,
    origin: Origin,
    open_files: OnceLock<Weak<dyn OpenFiles>>,
}

impl Intake {
    pub(super) fn new(store: Arc<Store>, origin: Origin) -> Intake {
        Intake { store, origin, open_files: OnceLock::new() }
    }

    pub fn consult(&self, open_files: Weak<dyn OpenFiles>) {
        let _ = self.open_files.set(open_files);
    }

    pub(super) fn descriptor(&self, id: NodeId) -> Option<Arc<OriginFile>> {
        self.open_files.get()?.upgrade()?.descriptor(id)
    }

    /// Settles the two questions for each answer, then lets `enter` put them in the tree.
    pub(super) fn take<'a, T>(
        &self,
        cx: &Context,
        answers: impl IntoIterator<Item = (LinkRef<'a>, Seen)>,
        enter: impl FnOnce(&mut Tree, Binding) -> T,
    ) -> T {
        let mut binding = Binding::Kept;
        for (link, seen) in answers {
            if seen.attr.identity.is_known() {
                self.check_other_names(cx, link, &seen);
            } else if self.part_if_replaced(cx, link, &seen) {
                binding = Binding::Parted;
            }
        }
        self.store.memory.with(|tree| enter(tree, binding))
    }

    /// Takes in what opening `link` showed. False if the name now leads to another file than the node's.
    pub fn opened(&self, cx: &Context, id: NodeId, link: &Link, seen: &Seen) -> bool {
        let is_held = self.descriptor(id).is_some();
        self.take(cx, [(LinkRef(link.parent, &link.name), *seen)], |tree, _| {
            // The name has been given to another file while this answer was on its way.
            if tree.child(link.parent, &link.name).is_some_and(|other| other != id) {
                return false;
            }

            // The kernel tries a stale open only once more, so an unused node follows the name instead.
            let is_used = |node: &Node| is_held || tree.is_open(node) || tree.is_exported;
            let follows = |node: &Node| {
                !node.is(&seen.attr)
                    && !is_used(node)
                    && seen.attr.is_file()
                    && node.naming == Naming::Single
                    && node.attr.nlink.max(seen.attr.nlink) <= 1
                    && (node.generation, node.copy) == (Generation::default(), None)
                    && tree.runtime.now().since(node.changed) < NEWBORN
            };
            if tree.has(id, follows) {
                tree.observe(id, seen);
            }
            tree.install(link.parent, &link.name, seen).0 == id
        })
    }

    /// Takes in that opening a node's `link` found no file there, unless the name has moved on since.
    pub fn not_there(&self, id: NodeId, link: &Link) {
        let asked = self.origin.asking(Freshness::Any);
        self.store.memory.with(|tree| {
            if tree.child(link.parent, &link.name) == Some(id) {
                tree.part(link.parent, &link.name, asked);
                // A folder on the way may be the one that has gone, and the kernel tries only once more.
                tree.expire_lineage(link.parent);
            }
        });
    }

    /// Takes in an answer about a node's own file. False if it turned out to be about another, which
    /// happens where the origin answers by name even for a descriptor.
    pub fn of_node(&self, cx: &Context, id: NodeId, seen: &Seen) -> bool {
        let link = self.store.memory.read(|tree| tree.nodes.get(id)?.link().cloned());
        let answer = link.as_ref().map(|link| (LinkRef(link.parent, &link.name), *seen));
        self.take(cx, answer, |tree, binding| {
            if seen.attr.identity.is_known() || tree.has(id, Node::has_name) {
                tree.observe(id, seen);
            }
            binding == Binding::Kept
        })
    }

    /// Takes in an answer that shows another version than the one just fetched.
    pub fn after_fetch(&self, cx: &Context, id: NodeId, seen: &Seen) {
        self.take(cx, None, |tree, _| {
            // Its name has gone to another file, or may have, but the bytes are the ones that were opened.
            let may_be_other = |node: &Node| {
                !node.is(&seen.attr)
                    || seen.attr.nlink == 0
                    || !seen.attr.identity.is_known() && tree.is_open(node)
            };
            if tree.has(id, may_be_other) { tree.distrust(id) } else { tree.observe(id, seen) }
        });
    }

    /// Brings up to date the nodes that may be other names of a newly seen hard link.
    fn check_other_names(&self, cx: &Context, LinkRef(parent, name): LinkRef<'_>, seen: &Seen) {
        let memory = &self.store.memory;
        let unmatched = || memory.read(|tree| tree.is_unmatched_link(parent, name, seen));
        if seen.attr.nlink < 2 || seen.attr.is_folder() || !unmatched() {
            return;
        }
        // Without a lease, as the caller has one: a path that moves only leaves the two apart.
        for path in self.store.paths_of_file(seen.attr.identity).iter().take_while(|_| unmatched())
        {
            if let Some(id) = self.store.known_at(cx, path)
                && let Ok(other) = self.origin.stat(cx, path, Freshness::Any)
            {
                memory.with(|tree| {
                    if tree.has(id, |node| node.is(&other.attr)) {
                        tree.observe(id, &other);
                    }
                });
            }
        }
    }

    /// Parts an open file from its name if `seen` is of another, and says whether it did.
    fn part_if_replaced(&self, cx: &Context, link: LinkRef<'_>, seen: &Seen) -> bool {
        let (memory, LinkRef(parent, name)) = (&self.store.memory, link);
        let in_doubt = |tree: &Tree| {
            let node = tree.child_node(parent, name)?;
            let differs = node.attr.is_file() && node.attr.version() != seen.attr.version();
            let news = !node.is_changing() && seen.asked.at >= node.check.at();
            (seen.attr.is_file() && differs && news && tree.is_open(node)).then_some(node.id)
        };
        let found = memory.read(|tree| in_doubt(tree).map(|id| (id, tree.path(id))));
        let Some((id, Ok(path))) = found else { return false };
        let open_files = self.open_files.get().and_then(Weak::upgrade);
        open_files.is_some_and(|files| files.was_replaced(cx, id, &path, &seen.attr))
            && memory.with(|tree| {
                (in_doubt(tree) == Some(id)).then(|| tree.part(parent, name, seen.asked)).is_some()
            })
    }
}
