//! A program on the mount, and the plain tree that its calls would have made.

use super::draw::Work;
use crate::call::Who;
use crate::sim::events::fresh_bytes;
use crate::sim::kernel::{Mount, NEW_MODE, PAGE};
use crate::sim::origin::{Client, Rights, Server, TOP};
use crate::sim::runtime;
use nix::errno::Errno;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

const GUEST: u32 = 2002;

#[derive(Clone)]
pub struct Node {
    /// The same under each of its names.
    file: usize,
    /// `None` for a folder.
    pub bytes: Option<Vec<u8>>,
    pub rights: Rights,
}

pub type Tree = BTreeMap<String, Node>;

pub fn tree_of(server: &Server) -> Tree {
    let (mut tree, mut folders) = (Tree::new(), vec![(String::new(), TOP)]);
    while let Some((above, folder)) = folders.pop() {
        for (name, file) in server.list(folder) {
            let (is_folder, rights) =
                (server.files[file].is_folder, server.files[file].rights.clone());
            folders.extend(is_folder.then(|| (format!("{above}{name}/"), file)));
            let bytes = (!is_folder).then(|| server.bytes(file).to_vec());
            tree.insert(format!("{above}{name}"), Node { file, bytes, rights });
        }
    }
    tree
}

/// What two trees must agree in: each path's bytes, and if there are any, its rights and its file's first name.
pub fn outline(tree: &Tree, has_rights: bool) -> Vec<String> {
    let describe = |(path, node): (&String, &Node)| {
        let bytes =
            node.bytes.as_ref().map(|it| (it.len(), twox_hash::XxHash3_64::oneshot(it) as u32));
        let (first, Rights { mode, uid, xattrs }) =
            (tree.iter().find(|it| it.1.file == node.file).unwrap().0, &node.rights);
        format!("{path} {bytes:?}")
            + &if has_rights {
                format!(" {mode:o} {uid} {xattrs:?} is {first}")
            } else {
                String::new()
            }
    };
    tree.iter().map(describe).collect()
}

fn alter(tree: &mut Tree, path: &str, change: impl Fn(&mut Node)) {
    let file = tree.get(path).map(|node| node.file);
    tree.values_mut().filter(|node| Some(node.file) == file).for_each(change);
}

/// The tree after each call, and which of those a crash may go back to.
#[derive(Default)]
pub struct Model {
    pub trees: Vec<Tree>,
    pub acknowledged: usize,
    pub durable: usize,
    /// The daemon has crashed, or nobody can tell what the last call has done.
    pub is_over: bool,
    is_guest: bool,
}

pub struct Program {
    pub mount: Rc<Mount>,
    pub origin: Client,
    pub model: Rc<RefCell<Model>>,
}

impl Program {
    /// The tree is entered before the call, which a crash may cut off after it has taken effect.
    fn call<T>(
        &self,
        change: impl FnOnce(&mut Tree),
        call: impl FnOnce() -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        let mut model = self.model.borrow_mut();
        (!model.is_over).then_some(()).ok_or(Errno::ENOTCONN)?;
        let mut tree = model.trees.last().unwrap().clone();
        change(&mut tree);
        model.trees.push(tree);
        drop(model);
        let (result, mut model) = (call(), self.model.borrow_mut());
        model.is_over |= matches!(result, Err(Errno::EIO | Errno::EHOSTDOWN | Errno::ENOSPC));
        if result.is_err() && !model.is_over {
            model.trees.pop();
        }
        result
    }

    fn acknowledge(&self, is_durable: bool) {
        let model = &mut *self.model.borrow_mut();
        if !model.is_over {
            model.acknowledged = model.trees.len() - 1;
            model.durable = if is_durable { model.acknowledged } else { model.durable };
        }
    }

    /// What the next call would make at `path`.
    fn new_node(&self, path: &str, is_folder: bool) -> Node {
        let model = self.model.borrow();
        let folder = path.rsplit_once('/').and_then(|it| model.trees.last()?.get(it.0));
        let uid = if model.is_guest { GUEST } else { Who::Owner.uid() };
        let rights = folder
            .map(|it| it.rights.clone())
            .unwrap_or_default()
            .handed_down(uid, NEW_MODE, is_folder);
        Node { file: 1000 + model.trees.len(), bytes: (!is_folder).then(Vec::new), rights }
    }

    fn write(
        &self,
        path: &str,
        flags: i32,
        offset: Option<usize>,
        size: usize,
    ) -> Result<(), Errno> {
        let new = self.new_node(path, false);
        let open = |tree: &mut Tree| {
            tree.entry(path.to_owned()).or_insert(new);
            alter(tree, path, |node| {
                node.bytes.iter_mut().filter(|_| flags & libc::O_TRUNC != 0).for_each(Vec::clear)
            });
        };
        let file =
            self.call(open, || self.mount.open(path, flags | libc::O_WRONLY | libc::O_CREAT))?;
        let length =
            self.model.borrow().trees.last().unwrap()[path].bytes.as_ref().map_or(0, Vec::len);
        let (data, start) = (fresh_bytes(size), offset.unwrap_or(length));
        // The kernel would split the write here too, and a crash may come between the parts.
        let (first, rest) = data.split_at(size.min(PAGE - start % PAGE));
        for (start, data) in
            [(start, first), (start + first.len(), rest)].into_iter().filter(|it| !it.1.is_empty())
        {
            let write = |node: &mut Node| {
                let bytes = node.bytes.as_mut().unwrap();
                bytes.resize(bytes.len().max(start + data.len()), 0);
                bytes[start..][..data.len()].copy_from_slice(data);
            };
            self.call(|tree| alter(tree, path, write), || file.write(start, data).1)?;
        }
        file.close().inspect_err(|_| self.model.borrow_mut().is_over = true)
    }

    fn rename(&self, from: &str, to: &str) -> Result<(), Errno> {
        let rename = |tree: &mut Tree| {
            if tree.get(from).map(|it| it.file) != tree.get(to).map(|it| it.file) {
                let moved = tree.extract_if(.., |path, _| {
                    path == from || path.starts_with(&format!("{from}/"))
                });
                let moved: Vec<_> = moved
                    .map(|(path, node)| (format!("{to}{}", &path[from.len()..]), node))
                    .collect();
                tree.extend(moved);
            }
        };
        self.call(rename, || self.mount.rename(from, to))
    }

    pub fn perform(&self, work: Work) -> Result<(), Errno> {
        let mount = &self.mount;
        let remove = |path: &str, is_folder| {
            self.call(|tree| _ = tree.remove(path), || mount.remove(path, is_folder))
        };
        match work {
            Work::Put(path, size) if path.ends_with(".lock") => {
                self.write(path, libc::O_EXCL, Some(0), size)
            }
            Work::Put(path, size) => self.write(path, libc::O_TRUNC, Some(0), size),
            Work::Append(path, size) => self.write(path, libc::O_APPEND, None, size),
            Work::Patch(path, size) => self.write(path, 0, Some(size / 2), size),
            Work::Save(path, size) => self
                .write("tmp", libc::O_TRUNC, Some(0), size)
                .and_then(|()| self.rename("tmp", path)),
            Work::Remove(path) => remove(path, false),
            Work::Rmdir(path) => remove(path, true),
            Work::Rename(from, to) => self.rename(from, to),
            Work::Link(from, to) => {
                let link = |tree: &mut Tree| {
                    tree.extend(
                        tree.get(from)
                            .cloned()
                            .filter(|_| !tree.contains_key(to))
                            .map(|it| (to.into(), it)),
                    )
                };
                self.call(link, || mount.link(from, to))
            }
            Work::Mkdir(path) => {
                let new = self.new_node(path, true);
                self.call(
                    |tree| _ = tree.entry(path.into()).or_insert(new),
                    || mount.make_folder(path),
                )
            }
            Work::Chmod(path, mode) => self.call(
                |tree| alter(tree, path, |node| node.rights.mode = mode),
                || mount.chmod(path, mode),
            ),
            Work::Xattr(path, value) => {
                let set =
                    |node: &mut Node| _ = node.rights.xattrs.insert("user.k".into(), vec![value]);
                self.call(
                    |tree| alter(tree, path, set),
                    || mount.set_xattr(path, "user.k", &[value]),
                )
            }
            Work::Fsync(path) => {
                let file = mount.open(path, libc::O_RDONLY)?;
                file.sync().map(|()| self.acknowledge(true)).and(file.close())
            }
            Work::Guest(is_guest) => {
                self.model.borrow_mut().is_guest = is_guest;
                mount.act_as(if is_guest {
                    Who::new(GUEST, Who::Owner.gid(), Vec::new)
                } else {
                    Who::Owner
                });
                return Ok(());
            }
            Work::Sleep(time) => {
                runtime::sleep(Duration::from_millis(time));
                return Ok(());
            }
            Work::Suffer(trouble, time) => {
                self.origin.remote().link.begin(trouble, Duration::from_millis(time));
                return Ok(());
            }
        }?;
        self.acknowledge(false);
        Ok(())
    }
}
