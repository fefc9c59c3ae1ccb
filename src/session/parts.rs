//! The owners and parts below the session.

use crate::activity::Activity;
use crate::changes::Changes;
use crate::content::Content;
use crate::copies::Copies;
use crate::crash_state::CrashState;
use crate::fetch::Scheduler;
use crate::names::Names;
use crate::origin::Origin;
use crate::settings::Settings;
use crate::work::Runtime;
use std::sync::Arc;

pub(crate) struct Services {
    pub runtime: Runtime,
    pub settings: Settings,
    pub activity: Arc<Activity>,
    pub crash_state: CrashState,
    pub origin: Origin,
    pub copies: Arc<Copies>,
    pub names: Arc<Names>,
    pub content: Arc<Content>,
    pub changes: Arc<Changes>,
    pub fetch: Arc<Scheduler>,
}
