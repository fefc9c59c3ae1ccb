//! What is checked before a daemon starts. Nothing here waits long for the origin, which may hang.

use super::args::Args;
use crate::cli::output::complain;
use crate::cli::usage::Usage;
use crate::client::{Url, url_for_address};
use crate::config::Options;
use crate::control::client::Mount;
use crate::handover::Plan;
use crate::mounts::{self, Detach, MountEntry, probe};
use crate::text::escape;
use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::sys::stat::stat;
use nix::sys::statfs::statfs;
use nix::unistd::geteuid;
use std::path::{Path, PathBuf};

/// Checks the arguments, and clears what a killed holder left on the mount point. `None` if mount(8)
/// asks for a mount that is there already.
pub(super) fn plan(args: &Args) -> Result<Option<Plan>> {
    let table: Vec<MountEntry> = mounts::table()?;
    let resolve = |path: &Path| -> Result<PathBuf> {
        let mut resolved: Vec<PathBuf> = mounts::resolve(&table, &[path.to_owned()])?;
        resolved.pop().context("a path was not resolved")
    };
    let is_url = Url::parse(&args.origin).map_err(Usage)?.is_some();
    let origin: PathBuf = if is_url { args.origin.clone() } else { resolve(&args.origin)? };
    let mut options: Options = Options::parse(&origin, &args.options).map_err(Usage)?;
    options.cache_dir = resolve(&options.cache_dir)?;
    let mountpoint: PathBuf = if args.mountpoint == args.origin && !is_url {
        origin.clone()
    } else {
        resolve(&args.mountpoint)?
    };
    if !is_url {
        refuse_server_address(&args.origin)?;
        ensure!(
            options.origin_options.is_empty(),
            "origin_options is for an origin that is a URL; give them to the origin's own mount"
        );
    }
    refuse_nesting(&origin, &mountpoint, &options.cache_dir)?;
    if let Some(log) = &options.access_log {
        ensure!(
            !resolve(log)?.starts_with(&mountpoint),
            "access_log {} is inside the mount, which would log its own writes; put it elsewhere",
            escape(log)
        );
    }
    ensure!(
        !options.allow_other || geteuid().is_root(),
        "allow_other needs root, which alone can call the origin as each user; \
         mount as root, or leave it out"
    );
    mounts::check_kernel()?;
    mounts::open_device()?;
    // `mount -a` skips what is mounted, but takes a nested top for a bind mount and misses that.
    let is_this_one = |top: &MountEntry| {
        top.nested
            && (&top.mountpoint, &*top.source) == (&mountpoint, origin.as_os_str())
            && Mount { entry: top.clone() }.status().is_ok()
    };
    if args.from_mount8 && MountEntry::holding(&table, &mountpoint).is_some_and(is_this_one) {
        return Ok(None);
    }
    prepare_mountpoint(&mountpoint)?;
    Ok(Some(Plan::new(&origin, &mountpoint, &args.options, &options)))
}

fn refuse_server_address(origin: &Path) -> Result<()> {
    if let Some(url) = url_for_address(origin)
        && probe::call(|| stat(origin).map(drop))? == Some(Err(Errno::ENOENT))
    {
        bail!("there is no folder {}; for a server, write {url}", escape(origin));
    }
    Ok(())
}

fn refuse_nesting(origin: &Path, mountpoint: &Path, cache_dir: &Path) -> Result<()> {
    let origin: (&str, &Path) = ("the origin", origin);
    let mountpoint: (&str, &Path) = ("the mount point", mountpoint);
    let cache: (&str, &Path) = ("the cache folder", cache_dir);
    let move_cache: &str = "choose another with -o cache_dir=PATH";
    let move_mount: &str = "mount beside the origin, or on the origin itself";
    let mut rules = vec![
        (cache, origin, move_cache),
        (cache, mountpoint, move_cache),
        (origin, cache, move_cache),
        (mountpoint, cache, move_cache),
    ];
    if origin.1 != mountpoint.1 {
        rules.extend([(mountpoint, origin, move_mount), (origin, mountpoint, move_mount)]);
    }
    for ((inner, inner_path), (outer, outer_path), advice) in rules {
        ensure!(
            !inner_path.starts_with(outer_path),
            "{inner} {} is inside {outer} {}; {advice}",
            escape(inner_path),
            escape(outer_path)
        );
    }
    Ok(())
}

fn prepare_mountpoint(mountpoint: &Path) -> Result<()> {
    let name: String = escape(mountpoint);
    loop {
        let table: Vec<MountEntry> = mounts::table()?;
        match MountEntry::holding(&table, mountpoint).filter(|top| top.mountpoint == mountpoint) {
            Some(top) if top.is_nearcache() => clear_if_dead(top)?,
            // Another filesystem, most likely the origin: it exists, and is best not asked.
            Some(_) => return Ok(()),
            None => break,
        }
    }
    match probe::call(|| stat(&mountpoint.join(".")).map(drop))? {
        None | Some(Ok(())) => Ok(()),
        Some(Err(Errno::ENOENT)) => {
            bail!("the mount point {name} does not exist; make it with mkdir")
        }
        Some(Err(Errno::ENOTDIR)) => bail!("the mount point {name} is not a folder"),
        Some(Err(errno)) => bail!("cannot use the mount point {name}: {}", errno.desc()),
    }
}

fn clear_if_dead(entry: &MountEntry) -> Result<()> {
    let mount: Mount = Mount { entry: entry.clone() };
    if mount.is_orphaned()? {
        mounts::abort(entry)?;
    } else {
        // A live daemon may pass on ENOTCONN from its origin, so ask it first.
        let dead: bool = mount.status().is_err()
            && matches!(
                probe::call(|| statfs(&entry.mountpoint).map(drop))?,
                Some(Err(Errno::ENOTCONN | Errno::ECONNABORTED))
            );
        ensure!(
            dead,
            "{} is already mounted, from {}; nearcache unmount removes that",
            mount.name(),
            escape(&entry.source)
        );
        mounts::detach(&entry.mountpoint, Detach::Lazily)?;
    }
    complain(format_args!("cleared the dead mount on {}", mount.name()));
    Ok(())
}
