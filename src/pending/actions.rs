//! Carries out each kind of step, and says what the log must be told.

use super::checks::{Theirs, looks_like};
use super::entry::{Action, Base, Entry, ItemId, Mark, Place, TOP};
use super::executor::{CHANGED, GONE, Hidden, StepExecutor};
use super::outcome::Outcome;
use super::placing::Delivery;
use super::staging::NewItem;
use super::upload::{Has, Snapshot};
use crate::error::{Error, Result, STALE};
use crate::names::is_fleeting;
use crate::origin::{Attr, AttrChange, Freshness, Subject};
use nix::errno::Errno;

use std::path::{Path, PathBuf};

impl StepExecutor<'_> {
    pub fn commit(&self, made: Option<NewItem>) -> Result<Outcome> {
        let mut outcome = Outcome::of(self.step);
        match (&self.step.action, made) {
            (Action::Put { place, .. }, Some(made)) => self.put(&mut outcome, place, made)?,
            (Action::Put { place, item, through }, None) => {
                self.put_folder(&mut outcome, place, (*item, *through))?
            }
            (Action::Link { place, item }, _) => self.link(&mut outcome, place, *item)?,
            (Action::Move { from, place, item }, _) => {
                self.move_to(&mut outcome, from, place, *item)?
            }
            (Action::Remove { place }, _) => self.remove(&mut outcome, place)?,
            (Action::Edit { item, through }, _) => {
                self.edit(&mut outcome, Snapshot::take(self.journal, *item, *through)?)?
            }
        }
        Ok(outcome)
    }

    fn put(&self, outcome: &mut Outcome, place: &Place, made: NewItem) -> Result<()> {
        let NewItem { path, of, attr } = made;

        let how = self.deliver(&path, place, Some(&of))?;
        let attr = self.arrived(outcome, (place, of.id), how, attr)?;
        outcome.sent(&of, self.upload(&of).base(attr));
        Ok(())
    }

    /// For a file that has no name left on the origin, and whose bytes are all in the log.
    fn put_anew(&self, outcome: &mut Outcome, place: &Place, id: ItemId) -> Result<()> {
        let sent =
            self.journal.sending().state.item(id).map(|it| it.bytes_sent.max(it.attributes_sent));
        let of = Snapshot::take(self.journal, id, self.step.at.max(sent.ok_or(STALE)?))?;
        let made = self.make(place, self.temporary(place)?, of.for_a_new_file())?;
        self.put(outcome, place, made)
    }

    /// Whether the origin has lost all names of a file, and a later step gives it another.
    fn is_between_names(&self, id: ItemId) -> bool {
        let state = &self.journal.sending().state;
        let is_due = |place: &Place| {
            state.slot(place).is_some_and(|it| it.here == Some(id) && it.events > 0)
        };
        state.place_there(id).is_none()
            && state.has(id, |item| item.is_whole && item.places().any(is_due))
    }

    /// A folder that was made elsewhere too is the same folder.
    fn put_folder(
        &self,
        outcome: &mut Outcome,
        place: &Place,
        (id, through): (ItemId, Mark),
    ) -> Result<()> {
        let make = |path: &Path| {
            self.make(place, path.to_owned(), Snapshot::take(self.journal, id, through)?)
        };
        let path = self.path(place)?;
        let (own, made) = match make(&path) {
            Err(Error::Os(Errno::EEXIST)) => {
                match self.checks().look(&path)?.map(|theirs| theirs.attr) {
                    Some(attr) if attr.is_folder() => {
                        let of = Snapshot::take(self.journal, id, through)?;
                        (place.clone(), NewItem { path, of, attr })
                    }
                    // sshfs gives EEXIST for any failure of mkdir, a full disk included.
                    None => return Err(Errno::EIO.into()),
                    Some(_) => {
                        let (other, made) = self.beside(place, make)?;
                        outcome.displaced(place, id, &other, CHANGED);
                        (other, made)
                    }
                }
            }
            result => (place.clone(), result?),
        };
        outcome.add(Entry::There(own, Some(id)));
        outcome.sent(&made.of, self.upload(&made.of).base(made.attr));
        Ok(())
    }

    /// [`StepExecutor::commit`] inside a folder that nobody else knows of yet.
    pub fn commit_hidden(&self, hidden: &Hidden, is_top: bool) -> Result<Outcome> {
        let mut outcome = Outcome::of(self.step);
        match &self.step.action {
            Action::Put { place, item, through } => {
                let path = if is_top { self.temporary(place) } else { self.path(place) }?;
                let NewItem { path, of, attr } =
                    self.make(place, path, Snapshot::take(self.journal, *item, *through)?)?;
                hidden.lock().insert(*item, path);
                outcome.add(Entry::There(place.clone(), Some(*item)));
                outcome.sent(&of, self.upload(&of).base(attr));
            }
            Action::Link { place, item } => {
                let source = self.path_of_item(*item).ok_or(STALE)?;
                let attr = self.origin.stat(&self.cx, &source, Freshness::Any)?.attr;
                let attr = self
                    .origin
                    .link(&self.cx, Subject::Named(&source, &attr), &self.path(place)?)?
                    .attr;
                outcome.add(Entry::There(place.clone(), Some(*item)));
                outcome.add(Entry::Base(
                    *item,
                    Base { attr, digest: None, could_repeat: false, node: 0 },
                ));
            }
            Action::Edit { item, through } if self.journal.sending().state.is_folder(*item) => {
                let (of, path) = (
                    Snapshot::take(self.journal, *item, *through)?,
                    self.path_of_item(*item).ok_or(STALE)?,
                );
                let attr = self.origin.stat(&self.cx, &path, Freshness::Any)?.attr;
                self.upload(&of).attributes(Subject::Named(&path, &attr), &attr)?;
                outcome.sent(&of, self.upload(&of).base(attr));
            }
            _ => return Err(Errno::EINVAL.into()),
        }
        Ok(outcome)
    }

    /// An item that has a name on the origin: its path there, and what that leads to.
    fn source(&self, id: ItemId, place: Option<Place>) -> Result<Option<(Place, PathBuf, Theirs)>> {
        let place = place.or_else(|| self.journal.sending().state.place_there(id).cloned());
        let Some((path, place)) = place.as_ref().and_then(|it| self.path(it).ok()).zip(place)
        else {
            return Ok(None);
        };
        Ok(self.look(&path)?.map(|theirs| (place, path, theirs)))
    }

    fn link(&self, outcome: &mut Outcome, place: &Place, id: ItemId) -> Result<()> {
        let Some((_, source, mut theirs)) = self.source(id, None)? else {
            if self.journal.sending().state.has(id, |item| item.is_whole) {
                return self.put_anew(outcome, place, id);
            }
            outcome.dropped(place, "the file that it was to be a name of was removed elsewhere");
            return Ok(());
        };
        let (base, temporary) = (self.base_of(id)?, self.temporary(place)?);
        let is_base = self.checks().is_base(&source, &mut theirs, &base)?;
        let attr = theirs.attr;
        self.checks().finish(&source, Some(theirs));
        let link = || self.origin.link(&self.cx, Subject::Named(&source, &attr), &temporary);
        self.in_folder(place.folder, link)?;
        let how = self.deliver(&temporary, place, None)?;
        // A rename onto another name of the same file leaves both.
        let _ = self.origin.remove(&self.cx, &temporary, false);
        let attr = if let Delivery::Twin(_) = how {
            // The name stays that of another file.
            outcome.add(Entry::There(place.clone(), None));
            self.restat(&source, attr)?
        } else {
            self.arrived(outcome, (place, id), how, attr)?
        };
        outcome.entries.extend(is_base.then_some(Entry::Base(id, Base { attr, ..base })));
        Ok(())
    }

    fn move_to(
        &self,
        outcome: &mut Outcome,
        from: &Place,
        place: &Place,
        id: ItemId,
    ) -> Result<()> {
        let (is_there, is_taken, is_folder) = {
            let state = &self.journal.sending().state;
            (state.there(from) == Some(id), state.here(from).is_some(), state.is_folder(id))
        };
        if !is_folder && self.is_between_names(id) {
            return self.put_anew(outcome, place, id);
        }
        let base = self.base_of(id)?;
        let source = self.source(id, is_there.then(|| from.clone()))?;
        let Some((own, path, mut theirs)) =
            source.filter(|it| it.2.attr.kind() == base.attr.kind())
        else {
            outcome.entries.extend(is_there.then(|| Entry::There(from.clone(), None)));
            outcome.dropped(from, "it was removed elsewhere, and so is not renamed");
            if is_folder {
                // It is made again if anything of ours is to go in it.
                outcome.add(Entry::There(place.clone(), Some(id)));
            }
            return Ok(());
        };
        let (is_base, attr) = (self.checks().is_base(&path, &mut theirs, &base)?, theirs.attr);
        let is_changed = !is_base
            && self.checks().half_sent(&path, &mut theirs, id, None)?.is_none()
            || self.is_contested(from, &attr)?;
        self.checks().finish(&path, Some(theirs));
        if is_changed && is_taken || self.goes_aside {
            // This is how editors save. Theirs keeps the name, and the new file will go beside it.
            outcome.add(Entry::There(own, None));
            outcome.dropped(from, "it was changed elsewhere, and so is not renamed");
            return Ok(());
        }
        // Folding can make a rename onto another name of the same file, which would leave both.
        let is_linked = attr.identity.is_known() && attr.nlink > 1 && !is_folder && own != *place;
        let onto_itself = is_linked
            && self
                .expected(place)
                .is_some_and(|id| self.base_of(id).is_ok_and(|it| it.attr.same_file(&attr)));
        let how = self.deliver(&path, place, None)?;
        if onto_itself && matches!(how, Delivery::At(_)) {
            self.remove_left_name(&path, &attr)?;
        }
        outcome.add(Entry::There(own.clone(), None));
        outcome.entries.extend((own != *from).then_some(Entry::Here(own, None)));
        let attr = self.arrived(outcome, (place, id), how, attr)?;
        outcome.entries.extend(is_base.then_some(Entry::Base(id, Base { attr, ..base })));
        // What nobody here has read is no less theirs under another name.
        let state = &self.journal.sending().state;
        let paths =
            state.conflicts.has_unread().then(|| state.path_of(from).zip(state.path_of(place)));
        outcome.entries.extend(
            paths.flatten().into_iter().flat_map(|(from, to)| state.conflicts.rename(&from, &to)),
        );
        Ok(())
    }

    /// Removes `path` if it still leads to the file that was renamed from it.
    fn remove_left_name(&self, path: &Path, renamed: &Attr) -> Result<()> {
        let theirs = self.look(path)?;
        let is_left =
            theirs.as_ref().is_some_and(|it| it.attr.same_file(renamed) && it.attr.nlink > 1);
        self.checks().finish(path, theirs);
        if is_left { self.origin.remove(&self.cx, path, false) } else { Ok(()) }
    }

    fn remove(&self, outcome: &mut Outcome, place: &Place) -> Result<()> {
        outcome.add(Entry::There(place.clone(), None));
        let (Some(id), Ok(path)) = (self.expected(place), self.path(place)) else { return Ok(()) };
        let (base, (is_same, theirs)) = (self.base_of(id)?, self.check(&path, Some(id))?);
        let is_gone = theirs.is_none();
        let is_contested =
            theirs.as_ref().map_or(Ok(false), |it| self.is_contested(place, &it.attr))?
                && self.unread_at(place).iter().any(|it| !it.1.is_empty());
        let is_same = is_same && !is_contested;
        self.checks().finish(&path, theirs);
        match (is_same, is_gone) {
            (_, true) => {}
            (false, _) => outcome.dropped(place, "it was changed elsewhere, and so is not removed"),
            _ => {
                match self.origin.remove(&self.cx, &path, base.attr.is_folder()) {
                    Err(STALE | Error::Os(Errno::ENOENT)) => {}
                    // sshfs says EPERM for any failure.
                    Err(error @ Error::Os(Errno::ENOTEMPTY | Errno::EEXIST | Errno::EPERM))
                        if base.attr.is_folder() =>
                    {
                        let names = self.origin.list(&self.cx, &path, Freshness::Forced)?.entries;
                        // An upload of ours may be yet to be swept.
                        let is_own = |name: &std::ffi::OsStr| {
                            self.journal
                                .sending()
                                .state
                                .staged
                                .values()
                                .any(|it| *it.place.name == *name)
                        };
                        names
                            .iter()
                            .find(|(name, _)| !is_fleeting(name) && !is_own(name))
                            .ok_or(error)?;
                        outcome.dropped(place, "something in it was made or changed elsewhere, and so it is not removed");
                    }
                    removed => removed?,
                }
            }
        }
        Ok(())
    }

    fn edit(&self, outcome: &mut Outcome, of: Snapshot) -> Result<()> {
        if !of.attr.is_folder() && self.is_between_names(of.id) {
            return Ok(());
        }
        let base = of.base.ok_or(STALE)?;
        let mut source = self.source(of.id, None)?;
        if of.id == TOP {
            let attr = self.origin.stat(&self.cx, Path::new(""), Freshness::Forced)?.attr;
            source =
                Some((Place::new(of.id, "".as_ref()), PathBuf::new(), Theirs { attr, file: None }));
        }
        let Some((place, path, mut theirs)) = source else {
            return self.edit_aside(outcome, of, GONE);
        };
        let overwrites = of.has_new_bytes() && !of.contents.only_adds_to(base.attr.size);
        let right = match self.checks() {
            _ if self.goes_aside || overwrites && self.is_contested(&place, &theirs.attr)? => None,
            checks if checks.is_base(&path, &mut theirs, &base)? => Some(0),
            checks => checks.half_sent(&path, &mut theirs, of.id, Some(&of.contents))?,
        };
        let (found, upload) = (theirs.attr, self.upload(&of));
        let base = match right {
            None => None,
            Some(right) if of.has_new_bytes() => {
                self.write_in_place(&path, &of, (&found, right))?.map(|attr| upload.base(attr))
            }
            Some(_) => {
                upload.attributes(Subject::Named(&path, &found), &found)?;
                let after = self.origin.stat(&self.cx, &path, Freshness::Forced)?.attr;
                let is_ours =
                    after.size == found.size && (after.mtime == found.mtime || of.sets_times());
                Some(Base { attr: if is_ours { after } else { found }, ..base })
            }
        };
        self.checks().finish(&path, Some(theirs));
        match base {
            Some(base) => outcome.sent(&of, base),
            None => self.edit_aside(outcome, of, CHANGED)?,
        }
        Ok(())
    }

    /// Writes to the file that has been `found`, whose first `right` bytes need no change. `None` if another
    /// has taken its place.
    fn write_in_place(
        &self,
        path: &Path,
        of: &Snapshot,
        (found, right): (&Attr, u64),
    ) -> Result<Option<Attr>> {
        // Damage must be found before the origin's version is touched.
        self.upload(of).verify()?;
        let (mut found, base) = (*found, of.base.ok_or(STALE)?.attr);
        let was_begun = self.journal.sending().state.has(of.id, |item| !item.torn().is_empty());
        if was_begun && base.mode & 0o200 == 0 && found.mode == base.mode | 0o200 {
            // The last try was cut off while the write bit was lent.
            let change = AttrChange { mode: Some(base.mode), ..AttrChange::default() };
            self.origin.set_attr(&self.cx, Subject::Named(path, &found), &change)?;
            found.mode = base.mode;
        }
        let lends = found.mode & 0o200 == 0;
        let begin = || {
            self.journal.note(|draft| {
                let is_new = !draft.state.has(of.id, |item| item.torn().contains(&of.through));
                draft.entries.extend(is_new.then_some(Entry::Torn(of.id, of.through)));
            });
            let _ = self.journal.sync();
        };
        lends.then(begin);
        let (file, opened) = self.open_to_write(path, &found)?;
        if !looks_like(&opened, &found) {
            return Ok(None);
        }
        begin();
        let has = Has { size: found.size, right, is_new: false };
        Ok(Some(self.fill(file, of, (has, &found), |_| Ok(()))?)
            .filter(|attr| attr.nlink > 0 || found.nlink == 0))
    }

    /// For a file that is not as it was seen here: ours goes beside it, whole.
    fn edit_aside(&self, outcome: &mut Outcome, of: Snapshot, why: &'static str) -> Result<()> {
        let place = {
            let state = &self.journal.sending().state;
            state.place_there(of.id).or_else(|| state.place_here(of.id)).cloned()
        };
        let (Some(place), Some(base)) = (place, of.base) else { return Err(STALE) };
        if !of.has_new_bytes() {
            outcome.sent(&of, base);
            outcome.dropped(
                &place,
                if why == GONE {
                    GONE
                } else {
                    "it was changed elsewhere, and so keeps its attributes"
                },
            );
            return Ok(());
        }
        let NewItem { path, of, attr } = self.make(&place, self.temporary(&place)?, of)?;
        let other = self.set_aside(&path, &place, Some(&of))?;
        let attr = self.arrived(outcome, (&place, of.id), Delivery::Beside(other, why), attr)?;
        outcome.sent(&of, self.upload(&of).base(attr));
        Ok(())
    }
}
