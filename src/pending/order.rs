//! What each task must wait for. This is the only place that says so.
//!
//! Any task waits for the earlier ones that concern its names, its file or the folders on its way, whoever has
//! made them. A removal, an overwrite or a rename also waits for its user's earlier changes from the same
//! login session and in the same [area](Outlook::area); directly in the top folder, for all.

use super::entry::{Action, ItemId, Mark, Step, TOP, What};
use super::graph::{Key, Wait};
use super::outlook::Outlook;
use super::state::PendingTree;
use rustc_hash::FxHashMap;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Plain,
    /// It need not wait. But a git reflog names the objects that were renamed into place before it.
    NewFile,
    /// An overwrite, a rename or a link.
    Barrier,
    /// The removals of one wave were made by one process with nothing in between, and go side by side.
    Removal {
        wave: Mark,
    },
}

/// Why a task does not go.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Hold {
    /// Its file is open. A rename or an overwrite does not wait for that.
    Open,
    Firm,
}

/// Which of the earlier tasks with the same key keep a task back if they are held.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Heeds {
    None,
    Leader,
    Firm,
    All,
}

/// What the origin has refused a user for. One of their later changes may be what provides it.
#[derive(Clone, Copy, Default)]
pub(super) struct Lacks {
    pub room: bool,
    pub rights: bool,
}

#[derive(Hash)]
enum Subject<'a> {
    /// The origin may take another spelling for the same name.
    Name(ItemId, &'a [u8]),
    Item(ItemId),
    Upload(ItemId),
    /// The folders of all files with several names, since a step may go by any of those.
    Links,
    User(u32),
    Area(u32, ItemId),
    Session(u32, Option<u32>),
    /// What a session has done since it was last told that the origin lacks room.
    SinceWarning(u32, Option<u32>, Mark),
}

#[derive(Clone, Copy)]
pub(super) struct Tie {
    pub key: Key,
    pub wait: Wait,
    heeds: Heeds,
}

/// A task's ties to what it touches, and to its user's other changes.
#[derive(Clone, Default)]
pub(super) struct Ties {
    pub touched: Vec<Tie>,
    pub order: Vec<Tie>,
    pub area: Option<ItemId>,
}

fn tie(subject: Subject<'_>, wait: Wait, heeds: Heeds) -> Tie {
    Tie { key: Key::of(subject), wait, heeds }
}

pub(super) fn key_of_item(id: ItemId) -> Key {
    Key::of(Subject::Item(id))
}

pub(super) fn edges<'a>(ties: impl IntoIterator<Item = &'a Tie>) -> Vec<(Key, Wait)> {
    ties.into_iter().map(|tie| (tie.key, tie.wait)).collect()
}

/// Whether a step edits a folder, and if so whether it only lets the owner make names there. That may be
/// what refused steps wait for. Any other edit must follow the work in the folder, which moves its times.
pub(super) fn opens_folder(state: &PendingTree, action: &Action) -> Option<bool> {
    let Action::Edit { item, through } = *action else { return None };
    let item = state.item(item).filter(|item| item.attr.is_folder())?;
    let (mut opens, mut does_more) = (false, false);
    for piece in item.unsent().take_while(|piece| piece.at <= through) {
        match piece.what {
            What::Mode(mode) => opens = mode & 0o300 == 0o300,
            What::Times | What::Uid(_) => does_more = true,
            _ => {}
        }
    }
    Some(opens && !does_more)
}

impl Ties {
    pub fn all(&self) -> impl Iterator<Item = &Tie> {
        self.touched.iter().chain(&self.order)
    }

    fn pass_through(&mut self, outlook: &mut Outlook<'_>, folder: ItemId) {
        let way = outlook.way_up(folder).into_iter();
        self.touched.extend(way.map(|id| tie(Subject::Item(id), Wait::Leader, Heeds::Leader)));
    }

    /// For work on a file under its temporary name, which is or will be in these folders.
    pub fn of_upload(outlook: &mut Outlook<'_>, id: ItemId, folder: ItemId) -> Ties {
        let mut ties = Ties {
            touched: vec![tie(Subject::Upload(id), Wait::All, Heeds::None)],
            ..Ties::default()
        };
        let begun_in =
            outlook.state.staged.get(&id).map(|it| it.place.folder).filter(|it| *it != folder);
        [folder].into_iter().chain(begun_in).for_each(|folder| ties.pass_through(outlook, folder));
        ties
    }

    /// Adds a step, and moves the outlook past it.
    pub fn add(&mut self, outlook: &mut Outlook<'_>, step: &Step, role: Role, lacks: Lacks) {
        let (state, action) = (outlook.state, &step.action);
        let mut folders: Vec<_> = action.places().map(|place| place.folder).collect();
        for place in action.places() {
            let small = place.name.to_ascii_lowercase();
            let replaced = outlook.there(place).filter(|id| Some(*id) != action.item());
            let subjects = replaced
                .map(Subject::Item)
                .into_iter()
                .chain([Subject::Name(place.folder, small.as_encoded_bytes())]);
            self.touched.extend(subjects.map(|it| tie(it, Wait::All, Heeds::All)));
        }
        if let Some(id) = action.item() {
            let moves_folder = matches!(action, Action::Move { .. }) && state.is_folder(id);
            let passes = moves_folder || lacks.rights && opens_folder(state, action) == Some(true);
            self.touched.push(tie(
                Subject::Item(id),
                Wait::All,
                if passes { Heeds::Leader } else { Heeds::All },
            ));
            self.touched.push(tie(Subject::Upload(id), Wait::All, Heeds::None));
            if moves_folder {
                self.touched.push(tie(Subject::Links, Wait::All, Heeds::None));
            } else if matches!(action, Action::Link { .. } | Action::Edit { .. }) {
                folders.extend(outlook.folder_of(id));
                let is_linked = matches!(action, Action::Link { .. })
                    || !state.is_folder(id)
                        && state.has(id, |item| item.attr.nlink > 1 || item.places().len() > 2);
                self.touched
                    .extend(is_linked.then(|| tie(Subject::Links, Wait::Leader, Heeds::None)));
            }
        }
        folders.dedup();
        folders.iter().for_each(|folder| self.pass_through(outlook, *folder));
        // A top folder's own changes count as under it.
        let own = action.item().filter(|id| folders.contains(&TOP) && state.is_folder(*id));
        let areas: Vec<_> = folders.iter().map(|it| outlook.area(*it)).chain(own).collect();
        self.area = self.area.or(areas.last().copied());
        self.add_order(state, step, role, &areas, lacks.room);
        outlook.apply(action);
    }

    fn add_order(
        &mut self,
        state: &PendingTree,
        step: &Step,
        role: Role,
        areas: &[ItemId],
        lacks_room: bool,
    ) {
        let (uid, none) = (state.uid(step.author), (Wait::None, Heeds::None));
        let session = state.session(step.covers.first().copied().unwrap_or(step.at)).1;
        let (waits, since_warning) = match role {
            Role::Plain | Role::NewFile => (none, none),
            Role::Barrier => ((Wait::All, Heeds::Firm), none),
            Role::Removal { wave } if lacks_room => (none, (Wait::Wave(wave.0), Heeds::All)),
            Role::Removal { wave } => ((Wait::Wave(wave.0), Heeds::All), none),
        };
        let mut add = |subject, (wait, heeds)| self.order.push(tie(subject, wait, heeds));
        let follows = (Wait::Leader, Heeds::None);
        add(Subject::Session(uid, session), if role == Role::NewFile { follows } else { waits });
        add(Subject::SinceWarning(uid, session, state.warned(uid, step.at)), since_warning);
        add(Subject::User(uid), if areas.contains(&TOP) { waits } else { none });
        areas
            .iter()
            .filter(|it| **it != TOP)
            .for_each(|area| add(Subject::Area(uid, *area), waits));
    }

    /// The same ties to the user's other changes, for a task that waits for none of those.
    pub fn order_without_waits(&self) -> Vec<Tie> {
        self.order.iter().map(|tie| Tie { wait: Wait::None, heeds: Heeds::None, ..*tie }).collect()
    }
}

/// For each key, the firmest hold among its tasks, and among those that have led it.
#[derive(Default)]
pub(super) struct Holds(FxHashMap<Key, [Option<Hold>; 2]>);

impl Holds {
    /// The hold that a task inherits from the earlier ones.
    pub fn on(&self, ties: &Ties) -> Option<Hold> {
        let inherited = |tie: &Tie| match (tie.heeds, *self.0.get(&tie.key)?) {
            (Heeds::None, _) => None,
            (Heeds::Leader, [_, leader]) => leader,
            (Heeds::Firm, [any, _]) => any.filter(|hold| *hold == Hold::Firm),
            (Heeds::All, [any, _]) => any,
        };
        ties.all().filter_map(inherited).max()
    }

    pub fn add(&mut self, ties: &Ties, hold: Hold) {
        for tie in ties.all() {
            let [any, leader] = self.0.entry(tie.key).or_default();
            *any = Some(hold).max(*any);
            *leader = Some(hold).filter(|_| tie.wait == Wait::All).max(*leader);
        }
    }
}
