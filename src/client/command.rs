//! Each client's command line. docs/urls.md gives the reason for each option.

use super::url::{Scheme, Url};
use crate::config::Options;
use crate::programs::{self, SYSTEM_PATH};
use anyhow::{Context, Result, ensure};
use nix::unistd::geteuid;
use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

/// sshfs counts in whole seconds, so what it keeps for one can last for two.
const SSHFS_LAG: Duration = Duration::from_secs(2);
const LAG: Duration = Duration::from_secs(1);
/// How the options begin with which a user sets a client's caches.
const CACHE_OPTIONS: [&str; 9] = [
    "ac",
    "noac",
    "cache",
    "dcache",
    "dir_cache",
    "attr_timeout",
    "entry_timeout",
    "negative_timeout",
    "nocto",
];

pub(super) struct Invocation {
    pub scheme: Scheme,
    program: PathBuf,
    source: OsString,
    ours: Vec<String>,
    theirs: Vec<String>,
    /// How old the client's answers can be, unless the user has set its caches.
    pub lag: Option<Duration>,
    /// The question to ask, if the client is to be given a password.
    pub password_prompt: Option<String>,
}

fn name_of(option: &str) -> String {
    option.split('=').next().unwrap_or_default().to_ascii_lowercase()
}

impl Invocation {
    pub fn new(url: &Url, options: &Options) -> Result<Invocation> {
        let (scheme, theirs) = (url.scheme, options.origin_options.clone());
        let (name, package) = match scheme {
            Scheme::Sftp => ("sshfs", "sshfs (on Fedora and RHEL, fuse-sshfs)"),
            Scheme::Nfs => ("mount.nfs", "nfs-common (on Fedora and RHEL, nfs-utils)"),
            Scheme::Smb => ("mount.cifs", "cifs-utils"),
        };
        ensure!(
            scheme == Scheme::Sftp || geteuid().is_root(),
            "only root can run {name}; mount with sudo and -o allow_other, or use an sftp:// URL"
        );
        let path = env::var_os("PATH").unwrap_or_default();
        let program =
            programs::find(name, env::split_paths(&path).chain(env::split_paths(SYSTEM_PATH)))
                .with_context(|| {
                    format!("{name} is not installed; it is in the package {package}")
                })?;
        let (source, mut ours, lag) = match scheme {
            Scheme::Sftp => for_sshfs(url, options),
            Scheme::Nfs => for_nfs(url),
            Scheme::Smb => for_cifs(url),
        };
        ours.extend(url.port.map(|port| format!("port={port}")));
        let gives =
            |is_it: &dyn Fn(&str) -> bool| theirs.iter().any(|it| is_it(&it.to_ascii_lowercase()));
        let has_login = gives(&|it| {
            ["cred", "sec=krb5", "sec=none", "guest"].iter().any(|start| it.starts_with(start))
        });
        let named =
            theirs.iter().find_map(|it| it.strip_prefix("username=").or(it.strip_prefix("user=")));
        let user = named.or(url.user.as_deref());
        let login = user.filter(|_| scheme == Scheme::Smb && !has_login);
        if scheme == Scheme::Smb && user.is_none() && !has_login {
            ours.push("guest".into());
        }
        let sets_caches = gives(&|it| CACHE_OPTIONS.iter().any(|start| it.starts_with(start)));
        Ok(Invocation {
            password_prompt: login.map(|user| format!("{user}@{}'s password: ", url.host)),
            lag: (!sets_caches).then_some(lag),
            scheme,
            program,
            source,
            ours,
            theirs,
        })
    }

    /// With `may_ask`, ssh may ask for a password or about a host's key.
    pub fn command(&self, mountpoint: &Path, may_ask: bool) -> Command {
        let batch = (self.scheme == Scheme::Sftp && !may_ask).then(|| "BatchMode=yes".to_owned());
        // ssh takes the first of two values, and the others take the last.
        let is_free = |own: &&String| self.theirs.iter().all(|it| name_of(it) != name_of(own));
        let all = batch.iter().chain(self.ours.iter().filter(is_free)).chain(&self.theirs);
        let mut command = Command::new(&self.program);
        command
            .arg(&self.source)
            .arg(mountpoint)
            .arg("-o")
            .arg(all.cloned().collect::<Vec<_>>().join(","));
        // With -v, sshfs lets ssh's errors through. With -n, the others keep no note of a mount that
        // is hidden at once.
        command.arg(if self.scheme == Scheme::Sftp { "-v" } else { "-n" });
        command.current_dir("/").env("LC_ALL", "C").env("PASSWD_FD", "0").env_remove("PASSWD");
        command
    }
}

fn words(list: &str) -> Vec<String> {
    list.split(',').map(String::from).collect()
}

fn joined(start: String, rest: &[u8]) -> OsString {
    [OsStr::new(&start), OsStr::from_bytes(rest)].into_iter().collect()
}

/// Whether the timeouts are long enough to take in a cache of sshfs's own.
fn leaves_sshfs_time(options: &Options) -> bool {
    !options.cto && options.file_timeouts.min.min(options.folder_timeouts.min) > SSHFS_LAG
}

/// Refuses new options that a client which was started for the old ones would not keep to.
pub(super) fn check_change(url: &Url, old: &Options, new: &Options) -> Result<()> {
    let advice = "unmount and mount again with it";
    ensure!(
        old.origin_options == new.origin_options,
        "origin_options cannot be changed while the client runs; {advice}"
    );
    ensure!(
        url.scheme != Scheme::Sftp || !leaves_sshfs_time(old) || leaves_sshfs_time(new),
        "cto, or a timeout of {} seconds or less, needs an sshfs without a cache; {advice}",
        SSHFS_LAG.as_secs()
    );
    Ok(())
}

fn for_sshfs(url: &Url, options: &Options) -> (OsString, Vec<String>, Duration) {
    let server = url.user.as_ref().map_or(url.host.clone(), |user| format!("{user}@{}", url.host));
    let source = match url.path.as_bytes() {
        b"" | b"/~" | b"/~/" => format!("{server}:").into(),
        [b'/', b'~', below @ ..] if below.starts_with(b"/") => joined(format!("{server}:."), below),
        path => joined(format!("{server}:"), path),
    };
    let mut ours =
        words("ConnectTimeout=10,ServerAliveInterval=5,ServerAliveCountMax=3,attr_timeout=0");
    ours.push(if options.allow_other { "allow_other" } else { "idmap=user" }.into());
    let has_time = leaves_sshfs_time(options);
    ours.push(if has_time { "dcache_timeout=1" } else { "dir_cache=no" }.into());
    (source, ours, if has_time { SSHFS_LAG } else { LAG })
}

fn for_nfs(url: &Url) -> (OsString, Vec<String>, Duration) {
    (
        joined(format!("{}:", url.host), url.path.as_bytes()),
        words("retry=0,actimeo=1,nosharecache"),
        LAG,
    )
}

fn for_cifs(url: &Url) -> (OsString, Vec<String>, Duration) {
    let mut ours = words("actimeo=1,nosharesock");
    if let Some(user) = &url.user {
        let (domain, name) =
            user.split_once(';').map_or((None, &**user), |(domain, name)| (Some(domain), name));
        ours.push(format!("username={name}"));
        ours.extend(domain.map(|domain| format!("domain={domain}")));
    }
    (joined(format!("//{}", url.host.trim_matches(['[', ']'])), url.path.as_bytes()), ours, LAG)
}
