//! Keeps a file's place in the log for the changes that an earlier process is still sending.

use super::turn::Turn;
use crate::call::{Context, Reach, Who};
use crate::error::Error;

/// Until it is lifted, the file is as one with queued writes: later changes and reads wait.
pub(crate) struct Barrier<'a> {
    turn: Turn<'a>,
    has_changes: bool,
}

impl<'a> Barrier<'a> {
    /// `size` is what the changes lead to, if there are any.
    pub(super) fn new(turn: Turn<'a>, size: Option<u64>) -> Barrier<'a> {
        if let Some(size) = size {
            let (edits, watch) = (turn.context.names.edits(), turn.file().watch());
            watch.drop_content();
            turn.begin_blind();
            edits.resize(watch, |_| size);
            edits.set_queued(watch, Some(size));
        }
        Barrier { turn, has_changes: size.is_some() }
    }

    pub fn has_changes(&self) -> bool {
        self.has_changes
    }

    /// Asks the origin what the changes have led to. With `failure`, some were lost.
    pub fn lift(self, failure: Option<Error>) {
        let (context, file) = (self.turn.context, self.turn.file());
        if !self.has_changes {
            return;
        }
        if failure.is_some() {
            context.names.edits().lose_write(file.watch(), true);
        }
        let writers = context.writers.of(file.id());
        let open = writers.iter().find(|writer| writer.descriptor().is_open());
        self.turn.moves_mtime();
        let _ = self.turn.finish(&Context::new(Who::Owner, Reach::Origin), open.map(|it| &**it));
        context.log.unqueue_if_sent(file);
    }
}
