//! Puts a mount together, anew or from what an earlier process has left.

use super::follower::Follower;
use super::holder::Holder;
use super::keeper::Keeper;
use super::orders::{Order, Orders};
use super::pins::Pins;
use super::predecessor::Predecessor;
use super::resources::MountResources;
use super::running::Running;
use super::status::Mount;
use super::{reconnect, server};
use crate::access_log::AccessLog;
use crate::client::Client;
use crate::config::{Offline, Options};
use crate::control;
use crate::copies::{Copies, Layout};
use crate::crash_state::CrashState;
use crate::disk::CacheDisk;
use crate::fs::{Continuity, Fs, Parts};
use crate::fuse::{Connection, Top, shake_hands};
use crate::handover::{Message, Plan, state};
use crate::mounts::{self, Attached};
use crate::names::Store;
use crate::origin::{Origin, Place, System, Unreachable};
use crate::pending::{Hold, Journal};
use crate::quota::Quota;
use crate::quota::protocol::{Pages, Status};
use crate::text::escape;
use crate::work::{self, SYSTEM};
use anyhow::{Context, Result, bail, ensure};
use std::mem::take;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long mounting waits for the origin if the cache could serve without it.
const FIRST_ANSWER: Duration = Duration::from_secs(3);
/// How long mounting waits for an origin of which nothing is cached.
const FIRST_CONTACT: Duration = Duration::from_secs(30);

/// A mount whose cache and origin are open, and which is not being served yet.
pub(crate) struct Daemon {
    fs: Fs,
    keeper: Keeper,
    pins: Arc<Pins>,
    plan: Plan,
    covered: Option<OwnedFd>,
    client: Option<Arc<Client>>,
    lock: Option<OwnedFd>,
    predecessor: Option<(Predecessor, Hold)>,
}

impl Daemon {
    /// `options` are the plan's.
    pub fn prepare(
        plan: Plan,
        options: Options,
        client: Option<Client>,
        mut predecessor: Option<Predecessor>,
    ) -> Result<Daemon> {
        let client = client.map(Arc::new);
        let quota = Quota::new(&options, CacheDisk::new(&options.cache_dir))?;
        let copies = Arc::new(Copies::new(SYSTEM, quota));
        let id_dir = copies.quota.id_dir.clone();
        let is_new = !id_dir.exists();
        let (mut layout, journal) =
            open_cache(&copies, predecessor.as_mut().and_then(|it| it.lock.take()))?;
        let store = Store::new(SYSTEM, &options, copies.clone());
        predecessor.iter().for_each(|it| store.succeed(it.left.session.ids));
        let pins = Pins::open(&id_dir, &store);
        if layout.is_some() {
            store.attach();
        }
        let mut open = || -> Result<_> {
            let (origin, covered) = open_origin(
                (&plan, client.as_deref()),
                &options,
                (&store, &journal),
                predecessor.as_mut(),
            )?;
            let open_log = |path: &Path| AccessLog::open(path, options.access_log_flush);
            Ok((origin, covered, options.access_log.as_deref().map(open_log).transpose()?))
        };
        let (origin, covered, access_log) = open().inspect_err(|_| {
            // A successor leaves all as it has found it, for the next.
            if predecessor.is_some() {
                return;
            }
            store.close();
            if is_new {
                let _ = std::fs::remove_dir_all(&id_dir);
            }
        })?;
        let crash_state = CrashState::new()
            .inspect_err(|error| log::warn!("the mount will not outlast a crash: {error}"));
        let mut continuity =
            Continuity { crash_state: crash_state.unwrap_or_default(), ..Continuity::default() };
        if let Some(Predecessor { mount, left, .. }) = &mut predecessor {
            store.take_up(take(&mut left.names));
            (continuity.life, continuity.names_in_doubt) =
                (mount.life, take(&mut left.names_in_doubt));
        }
        let predecessor = predecessor.map(|predecessor| (predecessor, journal.hold()));
        let runtime = SYSTEM;
        let fs = Fs::new(Parts {
            runtime,
            options,
            origin,
            store,
            copies,
            journal,
            access_log,
            continuity,
        });
        let status = Status {
            origin: plan.origin.0.clone(),
            mountpoint: plan.mountpoint.0.clone(),
            pid: std::process::id(),
            used_pages: Pages(0),
            max_pages: Pages(0),
            min_free_pages: Pages(0),
        };
        let lock = layout.as_mut().map(Layout::share).transpose()?.map(OwnedFd::from);
        Ok(Daemon {
            keeper: Keeper::new(fs.clone(), layout, status),
            fs,
            pins,
            plan,
            covered,
            client,
            lock,
            predecessor,
        })
    }

    pub fn serve(mut self, holder: Arc<Holder>) -> Result<Running> {
        if let Some((predecessor, _)) = &mut self.predecessor {
            let (mount, fuse) = (predecessor.mount, predecessor.fuse.try_clone()?);
            let unmounter = predecessor.unmounter.take();
            return self.start(holder, mount, (fuse, unmounter));
        }
        let restrictions =
            self.fs.origin.source().map(|source| source.restrictions).unwrap_or_default();
        let (origin, mountpoint) = (&self.plan.origin.0, self.plan.mountpoint.0.clone());
        let Attached { fuse, device, staged, unmounter } =
            mounts::attach(origin, &mountpoint, &self.fs.settings.get(), restrictions)?;
        let terms = shake_hands(&self.fs, fuse.as_fd()).context("the kernel refused the mount");
        let mount = |terms| state::Mount { device, is_nested: staged.is_some(), terms, life: 0 };
        let running = terms.and_then(|terms| self.start(holder, mount(terms), (fuse, unmounter)));
        let running = running.inspect_err(|_| mounts::detach_all(device))?;
        let Some(staged) = staged else { return Ok(running) };
        if let Err(error) = staged.show() {
            running.end(Ok(()))?;
            return Err(error).with_context(|| format!("cannot mount on {}", escape(&mountpoint)));
        }
        running.resources.holder.tell(&Message::Serving);
        Ok(running)
    }

    fn start(
        self,
        holder: Arc<Holder>,
        mount: state::Mount,
        (fuse, unmounter): (OwnedFd, Option<OwnedFd>),
    ) -> Result<Running> {
        let Daemon { fs, keeper, pins, plan, covered, client, lock, predecessor } = self;
        let listener =
            control::socket::listen(mount.device).context("cannot open the socket for commands")?;
        let ((orders, taken), top) =
            (Orders::new(), if mount.is_nested { Top::Nested } else { Top::Root });
        let ended = orders.clone();
        let ended = move |outcome| ended.give(Order::Ended(outcome));
        let mut connection = Connection::new(&fs, fuse.as_fd(), (top, mount.terms), ended)?;
        let restarts = predecessor.as_ref().map_or(0, |(it, _)| it.start.restarts);
        let has_new_options =
            predecessor.as_ref().is_some_and(|(it, _)| !it.plan.has_options_of(&plan));
        let follow = predecessor.map(|(mut it, hold)| it.succeed(&fs, &connection, hold));
        let command = fs.settings.get().changes_command.clone();
        let follower =
            command.map(|command| Follower::start(fs.clone(), command, follow.is_none()));
        let (origin, mountpoint) = (plan.origin.0.clone(), plan.mountpoint.0.clone());
        let [covered, lock, unmounter] = [covered, lock, unmounter].map(|fd| fd.map(Arc::new));
        let resources = MountResources {
            holder,
            plan,
            mount,
            fuse: Arc::new(fuse),
            covered,
            client,
            lock,
            unmounter,
        };
        resources
            .deposit(&fs)
            .context("cannot leave the mount's state with the process that holds it")?;
        if let Some(follow) = follow {
            follow();
            connection.ask_again();
        }
        connection.start().context("cannot read the kernel's requests")?;
        if has_new_options {
            let fs = fs.clone();
            work::spawn(move || fs.names.store().recall_inherited());
        }
        if mount.life > 0 || !mount.is_nested {
            resources.holder.tell(&Message::Serving);
        }
        if let Some(client) =
            resources.client.clone().filter(|_| fs.settings.get().offline != Offline::Always)
        {
            reconnect::start(fs.clone(), client, orders.clone());
        }
        pins.start(&fs);
        let started = Instant::now();
        let mount =
            Arc::new(Mount { fs, origin, mountpoint, follower, started, restarts, orders, pins });
        server::start(mount.clone(), listener);
        Ok(Running { mount, resources, connection, keeper: keeper.start(), orders: taken })
    }
}

/// There is no layout if the disk cannot be used. `lock` is the folder's lock, if a predecessor left it.
fn open_cache(
    copies: &Arc<Copies>,
    lock: Option<OwnedFd>,
) -> Result<(Option<Layout>, Arc<Journal>)> {
    let claimed =
        Layout::claim_with(&copies.quota.cache_dir, &copies.quota.id_dir, lock.map(Into::into));
    let layout = match claimed {
        Err(error) if error.is_disk_trouble() => {
            log::warn!("{error}; reading from the origin until it can be used");
            None
        }
        layout => Some(layout?),
    };
    let journal = Journal::new(SYSTEM, copies.clone());
    let folder = escape(journal.folder());
    if layout.is_some() {
        journal.open().with_context(|| format!("cannot read the pending changes in {folder}"))?;
    } else {
        ensure!(
            !journal.folder().exists(),
            "{folder} holds pending changes, but its disk cannot be used; mend that first"
        );
    }
    Ok((layout, journal))
}

/// Also gives the origin's top folder, if the mount covers it. A successor does not wait for the origin
/// to answer.
fn open_origin(
    (plan, client): (&Plan, Option<&Client>),
    options: &Options,
    (store, journal): (&Store, &Journal),
    mut predecessor: Option<&mut Predecessor>,
) -> Result<(Origin, Option<OwnedFd>)> {
    let (path, always_offline) = (&*plan.origin.0, options.offline == Offline::Always);
    let passed = predecessor.as_mut().and_then(|it| it.source.take());
    let remembered = journal.source().or(store.remembered().source).or(passed);
    let cached = remembered.is_some();
    if always_offline && !cached {
        bail!(
            "nothing of {} is cached, so offline=always has nothing to serve; mount it once without that option",
            escape(path)
        );
    }
    let mut open = || -> std::io::Result<_> {
        let covered = match &mut predecessor {
            Some(predecessor) => predecessor.covered.take(),
            None => path
                .starts_with(&plan.mountpoint.0)
                .then(|| mounts::open_folder(path))
                .transpose()?,
        };
        let place = match (client, &covered) {
            (Some(client), _) => Place::Hidden(client.hidden_mount.clone()),
            (None, Some(covered)) => Place::Covered(path.to_owned(), covered.try_clone()?),
            (None, None) => Place::Path(path.to_owned()),
        };
        Ok((System::new(place, remembered.clone())?, covered))
    };
    let (backend, covered) =
        open().with_context(|| format!("cannot open the origin {}", escape(path)))?;
    let origin = Origin::new(Box::new(backend), SYSTEM, escape(path), always_offline);
    match predecessor {
        _ if always_offline => {}
        Some(predecessor) => origin.start_as(predecessor.health()),
        None => connect(&origin, (path, options), (store, journal), cached)?,
    }
    Ok((origin, covered))
}

fn connect(
    origin: &Origin,
    (path, options): (&Path, &Options),
    (store, journal): (&Store, &Journal),
    cached: bool,
) -> Result<()> {
    let patience =
        if cached { FIRST_ANSWER } else { options.origin_timeout.unwrap_or(FIRST_CONTACT) };
    let mut found = origin.connect(patience);
    if let Some(Err(Unreachable::Replaced(source))) = journal.source().is_none().then_some(&found) {
        let source = source.clone();
        store.forget_everything(&source);
        origin.adopt(source);
        found = origin.connect(patience);
    }
    match found {
        Ok(()) => store.remember(|remembered| remembered.source = origin.source()),
        Err(why) if cached => origin.start_without(&why),
        Err(Unreachable::Client(why)) => bail!("cannot mount {}: {why}", escape(path)),
        Err(why) => bail!(
            "cannot reach the origin {}: {why}, and nothing of it is cached; mount or create it first",
            escape(path)
        ),
    }
    Ok(())
}
