//! `statfs`, which gives the origin's figures, or in an outage the last ones seen.

use super::Fs;
use crate::error::Result;
use crate::origin::{Context, Space, Who};

impl Fs {
    pub fn space(&self, cx: &Context) -> Result<Space> {
        let last: Option<Space> = self.meta.remembered().space;
        if cx.stale_ok {
            return Ok(last.unwrap_or(Space {
                block_size: 4096,
                name_max: 255,
                ..Space::default()
            }));
        }
        let space: Space = self.origin.space(&cx.as_user(&Who::Owner))?;
        if last != Some(space) {
            self.meta.remember(|remembered| remembered.space = Some(space));
        }
        Ok(space)
    }
}
