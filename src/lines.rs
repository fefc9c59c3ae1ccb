//! Reads lines that another program wrote, in bounded memory.

use std::io::{self, BufRead, Read};

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Line<'a> {
    /// Without its newline.
    Whole(&'a [u8]),
    /// The input ended before the newline.
    Unfinished(&'a [u8]),
    /// Longer than the limit, and skipped.
    Oversized,
}

pub(crate) struct Lines<R> {
    input: R,
    limit: usize,
    line: Vec<u8>,
    /// The rest of an oversized line is yet to be skipped. It may never end, so it is reported first.
    skipping: bool,
}

impl<R: BufRead> Lines<R> {
    pub fn new(input: R, limit: usize) -> Self {
        Lines { input, limit, line: Vec::new(), skipping: false }
    }

    pub fn next_line(&mut self) -> io::Result<Option<Line<'_>>> {
        if std::mem::take(&mut self.skipping) {
            self.input.skip_until(b'\n')?;
        }
        self.line.clear();
        (&mut self.input).take(self.limit as u64 + 1).read_until(b'\n', &mut self.line)?;
        Ok(match self.line.as_slice() {
            [] => None,
            [line @ .., b'\n'] => Some(Line::Whole(line)),
            line if line.len() <= self.limit => Some(Line::Unfinished(line)),
            _ => {
                self.skipping = true;
                Some(Line::Oversized)
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_lines_over_the_limit_are_skipped() {
        let mut lines = Lines::new(b"abc\nabcd\n\nabcdefgh\nab".as_slice(), 3);
        for want in [
            Line::Whole(b"abc"),
            Line::Oversized,
            Line::Whole(b""),
            Line::Oversized,
            Line::Unfinished(b"ab"),
        ] {
            assert_eq!(lines.next_line().unwrap(), Some(want));
        }
        assert_eq!(lines.next_line().unwrap(), None);
    }
}
