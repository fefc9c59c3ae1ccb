//! Describes the session for a successor, and finishes the changes that cannot be handed to it.

use super::folders::Folders;
use super::handle::Handle;
use super::inodes::Inodes;
use super::parts::Services;
use super::passthrough::Route;
use super::record::{Record, UNOPENED};
use crate::call::{Context, Reach, Who};
use crate::changes::Writer;
use crate::content::OpenFile;
use crate::control::message::TextPath;
use crate::copies::NodeId;
use crate::handover::Packer;
use crate::handover::state::{self, Finished, Finishing};
use crate::origin::OriginFile;
use std::sync::Arc;
use std::thread;

/// What this process has yet to do to the files that it has handed over.
pub(crate) struct Leftovers {
    services: Arc<Services>,
    files: Vec<Leftover>,
}

struct Leftover {
    file: OpenFile,
    finishing: Finishing,
    /// Each writer, with the number of its handle.
    writers: Vec<(u64, Arc<Writer>)>,
    descriptors: Vec<Arc<OriginFile>>,
}

/// A file's descriptors on the origin, each once.
#[derive(Default)]
struct Descriptors(Vec<Arc<OriginFile>>);

impl Descriptors {
    fn place_of(&mut self, descriptor: &Arc<OriginFile>) -> usize {
        self.0.iter().position(|known| Arc::ptr_eq(known, descriptor)).unwrap_or_else(|| {
            self.0.push(descriptor.clone());
            self.0.len() - 1
        })
    }
}

/// No request may be answered from now on.
pub(super) fn describe(
    services: &Arc<Services>,
    (inodes, folders): (&Inodes, &Folders),
    packer: &mut Packer,
) -> (state::Session, Leftovers) {
    let (views, names) = inodes.notifier.undelivered();
    let mut session = state::Session {
        folders: folders.hand_over(),
        stale_views: views.into_iter().map(|inode| (inode.id.0, inode.view)).collect(),
        stale_names: names
            .into_iter()
            .map(|it| (it.parent.0, TextPath((&*it.name).into())))
            .collect(),
        ..state::Session::default()
    };
    let (mut changing, mut files) = (services.changes.files_with_entries(), Vec::new());
    let mut records = inodes.records();
    // In this order the successor reads the store's pages once.
    records.sort_unstable_by_key(|record| record.id);
    for record in records {
        let state = record.state.lock();
        // The successor takes the kernel to have the first view, unless the file is open.
        if state.size.owes() || state.views.current != 0 && state.handles().next().is_none() {
            session.stale_views.push((record.id.0, state.views.current));
        }
        drop(state);
        let Some((mut described, mut left)) = describe_file(services, &record, packer) else {
            continue;
        };
        if changing.remove(&record.id).is_some() {
            left.finishing = changing_to(services, record.id);
        }
        let writes = |it: &Arc<OriginFile>| it.is_open() && it.can_write();
        if left.finishing != Finishing::Closing || left.descriptors.iter().any(writes) {
            described.finishing = Some(left.finishing);
            files.push(left);
        }
        session.files.push(described);
    }
    for (id, file) in changing {
        let finishing = changing_to(services, id);
        session.files.push(state::File {
            node: id.0,
            finishing: Some(finishing),
            ..Default::default()
        });
        files.push(Leftover { file, finishing, writers: Vec::new(), descriptors: Vec::new() });
    }
    (session, Leftovers { services: services.clone(), files })
}

fn changing_to(services: &Services, id: NodeId) -> Finishing {
    Finishing::Changing(
        services.names.memory().facts(id).map_or(0, |facts| facts.size_with_queue()),
    )
}

/// `None` if the file is not open.
fn describe_file(
    services: &Services,
    record: &Record,
    packer: &mut Packer,
) -> Option<(state::File, Leftover)> {
    let state = record.state.lock();
    let handles: Vec<_> = state.numbered().filter(|it| it.0 != UNOPENED).cloned().collect();
    let (view, size, pages) = (state.views.current, state.size.at_most(), state.pages);
    let (locks, is_size_inherited) = (state.locks.upgrade(), state.size.is_inherited);
    drop(state);
    let (file, mut descriptors) = (handles.first()?.1.file.clone(), Descriptors::default());
    let facts = file.facts();
    let mut described = state::File {
        node: record.id.0,
        view: Some(view),
        size: Some(size),
        is_size_inherited,
        has_current_pages: pages == Some(facts.generation),
        spare: file.reader().map(|reader| descriptors.place_of(&reader)),
        item: services.changes.pending().item_of(record.id).map(|item| item.0.get()),
        ..state::File::default()
    };
    let mut writers = Vec::new();
    for (number, handle) in &handles {
        described.handles.push(describe_handle(*number, handle, &mut descriptors));
        writers.extend(handle.writer().map(|writer| (*number, writer.clone())));
        if let Route::Passthrough(backing) = &handle.route
            && described.backings.iter().all(|known| known.number != backing.number)
        {
            described.backings.push(backing.hand_over(facts.generation, packer));
        }
    }
    let handle_of = |locker| {
        let is_it = |handle: &Handle| handle.locker.get().is_some_and(|own| own.number == locker);
        handles.iter().find(|(_, handle)| is_it(handle)).map(|(number, _)| *number)
    };
    let lockers = locks.map(|locks| locks.hand_over(handle_of, |it| descriptors.place_of(it)));
    described.lockers = lockers.unwrap_or_default();
    described.descriptors = descriptors.0.iter().map(|it| it.hand_over(packer)).collect();
    let is_unflushed = |writer: &Writer| writer.is_unflushed() && writer.descriptor().is_open();
    let finishing = match facts.is_changing() || writers.iter().any(|it| is_unflushed(&it.1)) {
        true => changing_to(services, record.id),
        false => Finishing::Closing,
    };
    Some((described, Leftover { file, finishing, writers, descriptors: descriptors.0 }))
}

fn describe_handle(number: u64, handle: &Handle, descriptors: &mut Descriptors) -> state::Handle {
    let mut described = handle.describe(number);
    described.user = handle.who.describe();
    if let Some(writer) = handle.writer() {
        described.descriptors = writer.descriptors().map(|it| descriptors.place_of(&it)).collect();
        described.failure = writer.failure().map(|error| error.errno() as i32);
    }
    described
}

impl Leftovers {
    /// Returns when the origin has answered for all of them.
    pub fn finish(self, tell: impl Fn(Finished) + Sync) {
        let finish = |Leftover { file, finishing, writers, descriptors }: &Leftover| {
            let cx = Context::new(Who::Owner, Reach::Origin);
            let turn =
                (*finishing != Finishing::Closing).then(|| self.services.changes.turn(&cx, file));
            turn.iter().flatten().for_each(|turn| turn.flush_all(&cx));
            descriptors.iter().for_each(|descriptor| descriptor.close_early());
            let failure = |(number, writer): &(u64, Arc<Writer>)| {
                Some((*number, writer.failure()?.errno() as i32))
            };
            let failures = writers.iter().filter_map(failure).collect();
            tell(Finished::File { node: file.id().0, failures });
        };
        let (quick, slow): (Vec<_>, Vec<_>) =
            self.files.iter().partition(|left| left.finishing == Finishing::Closing);
        thread::scope(|scope| {
            // A few hundred at a time are enough to fill any link.
            for part in slow.chunks(slow.len().div_ceil(256).max(1)) {
                scope.spawn(|| part.iter().copied().for_each(finish));
            }
            quick.into_iter().for_each(finish);
        });
    }
}
