//! Keeps the cache in step with the log when the origin has taken an item.

use super::super::turn::Turn;
use super::way::WriteBack;
use crate::call::{Context, Reach, Who};
use crate::content::OpenFile;
use crate::copies::NodeId;
use crate::error::Result;
use crate::names::Link;
use crate::origin::Attr;
use crate::pending::{Arrival, Cache, ItemId};
use std::path::{Path, PathBuf};

fn as_owner() -> Context {
    Context::new(Who::Owner, Reach::Origin)
}

impl WriteBack {
    fn link_at(&self, path: &Path) -> Option<Link> {
        let store = self.context.names.store();
        let link = Link::new(store.known_at(&as_owner(), path.parent()?)?, path.file_name()?);
        store.load(&as_owner(), link.parent, Some(&link.name)).ok().map(|()| link)
    }

    /// Has the origin asked what these names lead to, so that an outage does not find them missing.
    fn look_up_soon(&self, links: Vec<Link>) {
        let names = self.context.names.clone();
        if !links.is_empty() {
            self.runtime.spawn(move || {
                for Link { parent, name } in links {
                    let _ = names.lookups().lookup(&Context::background(Who::Owner), parent, &name);
                }
            });
        }
    }

    /// Does for one file now what the hand-over of arrivals would do, or waits until that has done it.
    pub fn catch_up(&self, cx: &Context, file: &OpenFile) -> Result<()> {
        let item = self.pending.arrived_item(file.id());
        if item.is_some() || self.is_on() && file.facts().is_changing() && !file.has_writers() {
            cx.need(Reach::Origin)?;
            item.inspect(|_| self.save());
            let turn = self.turn(cx, file.clone())?;
            item.inspect(|item| self.take_over_in_turn(&turn, *item));
        }
        Ok(())
    }

    /// If the item has arrived, its node takes the origin's version and keeps its copy.
    pub(super) fn take_over_in_turn(&self, turn: &Turn<'_>, item: ItemId) {
        let (edits, file) = (self.context.names.edits(), turn.file());
        let (facts, was_changing) = (file.facts(), turn.is_changing());
        // From here on, no answer of the origin is taken for a change made elsewhere.
        turn.begin_blind();
        let Some(arrival) = self.pending.arrive(item, file.watch().has_handles()) else {
            if !was_changing {
                turn.cancel();
            }
            return;
        };
        file.close_unopened();
        let Arrival { shown, real, could_repeat, checked, .. } = arrival;
        let is_current = shown.is_folder() || facts.attr.version() == shown.version();
        match real.filter(|real| {
            is_current && shown.nlink > 0 && (real.is_folder() || real.size == shown.size)
        }) {
            Some(real) => {
                turn.moves_mtime();
                edits.keep_number(file.watch());
                edits.keep_ctime(file.watch(), real.ctime, shown.ctime);
                turn.conclude(&self.seen(Attr { nlink: shown.nlink, ..real }, facts.device));
                let is_recent =
                    self.runtime.now().since(checked) < self.settings.get().file_timeouts.min;
                edits.arrived(file.watch(), !could_repeat, is_recent && real.nlink == shown.nlink);
                if could_repeat {
                    file.watch().note_written();
                }
                // Removing one of its names has moved its ctime.
                if real.is_file() && real.nlink != shown.nlink {
                    turn.begin_blind();
                    let _ = turn.finish_forced(&Context::background(Who::Owner));
                }
            }
            None if shown.nlink == 0 => turn.cancel(),
            None => {
                turn.cancel();
                edits.keep_number(file.watch());
                edits.lose_write(file.watch(), true);
            }
        }
        let links = |paths: &[_]| -> Vec<_> {
            paths.iter().filter_map(|it: &PathBuf| self.link_at(it)).collect()
        };
        let (mut names, strays) = (links(&arrival.names).into_iter(), links(&arrival.strays));
        for stray in &strays {
            edits.part_from(stray, file.id(), names.next().as_ref());
        }
        // Where the origin does not tell that two names are one file, each is a node of its own.
        if real.is_some_and(|real| !real.identity.is_known()) {
            names
                .skip(usize::from(strays.is_empty()))
                .for_each(|other| edits.part_from(&other, file.id(), None));
        }
        self.look_up_soon(strays);
    }
}

impl Cache for WriteBack {
    fn is_being_written(&self, node: NodeId) -> bool {
        self.context.writers.has(node)
    }

    fn take_over(&self, item: ItemId, node: Option<NodeId>, path: Option<&Path>) {
        // No item leaves the log while its folder is being restored.
        let unrestored = self.unrestored.lock();
        let node = node.or_else(|| self.pending.node_of(item));
        let store = self.context.names.store();
        let open_at = |path: &Path| self.content.open(store.known_at(&as_owner(), path)?).ok();
        // After a crash, a file that has lost the name that the log knows it by has been shown under its others.
        let by_other_name = || {
            let real = self.pending.linked_base(item)?;
            let paths = store.paths_of_file(real.identity);
            paths
                .iter()
                .filter_map(|path| open_at(path))
                .find(|file| file.facts().attr.same_file(&real))
        };
        let at_path = || path.map_or_else(by_other_name, open_at);
        let file = node.and_then(|node| self.content.open(node).ok());
        let is_unknown = |id: &NodeId| self.pending.item_of(*id).is_none_or(|own| own == item);
        let file = file.or_else(|| {
            at_path().filter(|file| node.is_none_or(|it| it == file.id()) && is_unknown(&file.id()))
        });
        let _unrestored = file.is_none().then_some(unrestored);
        match file.map(|file| self.turn(&as_owner(), file)) {
            Some(Ok(turn)) => self.take_over_in_turn(&turn, item),
            _ => {
                let strays = self.pending.arrive(item, false).map(|arrival| arrival.strays);
                strays.iter().flatten().for_each(|path| self.reconsider(path));
            }
        }
    }

    fn save(&self) {
        self.context.names.store().commit();
    }

    fn reconsider(&self, path: &Path) {
        let link = self.link_at(path);
        link.iter().for_each(|link| self.context.names.edits().reconsider(link));
        self.look_up_soon(Vec::from_iter(link));
    }

    fn disown(&self, node: NodeId) {
        if let Ok(watch) = self.context.names.watch(node) {
            self.context.names.edits().lose_write(&watch, true);
        }
    }
}
