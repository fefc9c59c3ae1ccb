//! Every mount option: its names, its help, and what it does to [`Options`].

use super::values as value;
use super::{Admit, Excludes, Fill, LookupCache, NOSYMFOLLOW, Offline, Options, Timeouts};
use anyhow::{Result, ensure};
use nix::mount::MsFlags;
use std::ffi::OsStr;
use std::time::Duration;

pub(crate) struct Definition {
    pub name: &'static str,
    /// Another spelling of `name`.
    pub alias: Option<&'static str>,
    pub form: Form,
    pub default: &'static str,
    /// Whether `nearcache set` can change it.
    pub live: bool,
    /// Backquotes mark literal text.
    pub help: &'static str,
}

pub(crate) enum Form {
    /// `name=VALUE`.
    Value { placeholder: &'static str, apply: fn(&mut Options, &OsStr) -> Result<()> },
    /// `name` applies `true`, and its opposite `false`.
    Switch { opposite: Option<&'static str>, apply: fn(&mut Options, bool) },
    /// A switch that can also be `name=auto`, which applies `None`.
    AutoSwitch { opposite: &'static str, apply: fn(&mut Options, Option<bool>) },
}

const fn value(
    name: &'static str,
    placeholder: &'static str,
    apply: fn(&mut Options, &OsStr) -> Result<()>,
) -> Definition {
    Definition::new(name, Form::Value { placeholder, apply })
}

const fn pair(
    name: &'static str,
    opposite: &'static str,
    apply: fn(&mut Options, bool),
) -> Definition {
    let opposite: Option<&str> = Some(opposite);
    Definition::new(name, Form::Switch { opposite, apply })
}

const fn flag(name: &'static str, apply: fn(&mut Options, bool)) -> Definition {
    let opposite: Option<&str> = None;
    Definition::new(name, Form::Switch { opposite, apply })
}

impl Definition {
    const fn new(name: &'static str, form: Form) -> Definition {
        Definition { name, alias: None, form, default: "", live: false, help: "" }
    }

    const fn alias(mut self, alias: &'static str) -> Definition {
        self.alias = Some(alias);
        self
    }

    const fn live(mut self) -> Definition {
        self.live = true;
        self
    }

    const fn doc(mut self, default: &'static str, help: &'static str) -> Definition {
        self.default = default;
        self.help = help;
        self
    }

    pub fn opposite(&self) -> Option<&'static str> {
        match self.form {
            Form::Switch { opposite, .. } => opposite,
            Form::AutoSwitch { opposite, .. } => Some(opposite),
            Form::Value { .. } => None,
        }
    }

    /// Every word that selects this option.
    pub fn spellings(&self) -> impl Iterator<Item = &'static str> {
        [Some(self.name), self.alias, self.opposite()].into_iter().flatten()
    }
}

/// The options under their headings. They are applied in this order, whatever order they came in.
pub(crate) static GROUPS: [(&str, &[Definition]); 6] = [
    ("Space", SPACE),
    ("Freshness", FRESHNESS),
    ("Fetching", FETCHING),
    ("Writing", WRITING),
    ("Outages and logging", OUTAGES_AND_LOGGING),
    ("Access", ACCESS),
];

pub(crate) fn all() -> impl Iterator<Item = &'static Definition> {
    GROUPS.iter().flat_map(|(_, group)| group.iter())
}

/// Options that are meant for mount(8), or that mean nothing to a FUSE mount.
pub(crate) const IGNORED: &[&str] = &[
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "_rnetdev",
    "user",
    "nouser",
    "users",
    "nousers",
    "owner",
    "noowner",
    "group",
    "nogroup",
    "helper",
    "uhelper",
    "comment",
    "silent",
    "loud",
    "nonempty",
    "atime",
    "noatime",
    "diratime",
    "nodiratime",
    "relatime",
    "norelatime",
    "strictatime",
    "nostrictatime",
    "lazytime",
    "nolazytime",
    "iversion",
    "noiversion",
    "mand",
    "nomand",
    "seclabel",
];

const SPACE: &[Definition] = &[
    value("cache_dir", "PATH", |o, v| value::path(v).map(|v| o.cache_dir = v)).doc(
        "`/var/cache/nearcache` for root, else `~/.cache/nearcache`",
        "Where copies are kept. It is created if missing, and mounts may share it. \
         The default follows `XDG_CACHE_HOME`.",
    ),
    value("cache_id", "NAME", |o, v| value::cache_id(v).map(|v| o.cache_id = v)).doc(
        "made from the origin's path",
        "This mount's folder in `cache_dir`. One mount at a time can use it.",
    ),
    value("max_size", "SIZE", |o, v| value::limit(v, 4096).map(|v| o.max_size = v))
        .alias("disk_cache_max_size")
        .live()
        .doc("`none`", "The most file data that this mount keeps."),
    value("min_free", "SIZE|N%", |o, v| value::min_free(v).map(|v| o.min_free = v))
        .alias("disk_cache_min_free")
        .live()
        .doc(
            "the smaller of `10%` and `10G`",
            "Space to leave free on the cache disk; the same share of its inodes stays free too. \
             The largest value among the mounts that share a `cache_dir` holds for them all.",
        ),
    value("max_file_size", "SIZE", |o, v| value::limit(v, 0).map(|v| o.max_file_size = v))
        .live()
        .doc("`none`", "Read larger files straight from the origin."),
    value("exclude", "GLOB", |o, v| add_pattern(&mut o.exclude, v)).live().doc(
        "`none`",
        "Read matching files straight from the origin. Repeat it for more patterns. A pattern \
         without a slash matches a name at any depth, one with a slash starts at the origin's \
         root, and a matching folder covers all that is under it. `set` replaces the whole list.",
    ),
    value("admit", "auto|all", |o, v| {
        value::choice(v, &[("auto", Admit::Auto), ("all", Admit::All)]).map(|v| o.admit = v)
    })
    .live()
    .doc(
        "`auto`",
        "Which files a full cache makes room for: those that are likely to be worth more than its \
         oldest, or all. The others are read straight from the origin.",
    ),
    value("lookup_entries", "N", |o, v| value::entries(v).map(|v| o.lookup_entries = v))
        .doc("`1048576`", "How many names the lookup cache holds in memory."),
    pair("cleaner", "nocleaner", |o, on| o.cleaner = on)
        .doc("`cleaner`", "Start `nearcache-cleaner` unless one runs, and restart it if it dies."),
];

const FRESHNESS: &[Definition] = &[
    value("actimeo", "SECONDS|forever", |o, v| value::timeout(v).map(|v| set_all_timeouts(o, v)))
        .live()
        .doc("", "Set the next four at once. Use `forever` for data that never changes."),
    value("acregmin", "SECONDS", |o, v| {
        value::timeout(v).map(|v| set_min(&mut o.file_timeouts, v))
    })
    .live()
    .doc(
        "`3`",
        "The shortest time that a file is trusted without asking the origin. Between this \
             and `acregmax`, the time is a tenth of the file's age.",
    ),
    value("acregmax", "SECONDS", |o, v| {
        value::timeout(v).map(|v| set_max(&mut o.file_timeouts, v))
    })
    .live()
    .doc("`60`", "The longest time that a file is trusted."),
    value("acdirmin", "SECONDS", |o, v| {
        value::timeout(v).map(|v| set_min(&mut o.folder_timeouts, v))
    })
    .live()
    .doc("`30`", "The shortest time that a folder and its listing are trusted."),
    value("acdirmax", "SECONDS", |o, v| {
        value::timeout(v).map(|v| set_max(&mut o.folder_timeouts, v))
    })
    .live()
    .doc("`60`", "The longest time that a folder and its listing are trusted."),
    pair("ac", "noac", |o, on| {
        o.noac = !on;
        if o.noac {
            set_all_timeouts(o, Duration::ZERO);
        }
    })
    .doc(
        "`ac`",
        "`noac` asks the origin for attributes every time, as in nfs(5). Data is still cached.",
    ),
    value("lookupcache", "all|pos|none", |o, v| {
        let choices: [(&str, LookupCache); 4] = [
            ("all", LookupCache::All),
            ("pos", LookupCache::Positive),
            ("positive", LookupCache::Positive),
            ("none", LookupCache::None),
        ];
        value::choice(v, &choices).map(|v| o.lookupcache = v)
    })
    .live()
    .doc(
        "`all`",
        "Which answers about names are kept: all, only those for names that exist, or none.",
    ),
    pair("cto", "nocto", |o, on| {
        o.cto = on;
        if on {
            o.offline = Offline::Never;
        }
    })
    .doc("`nocto`", "`cto` checks the origin at every open."),
    value("changes_command", "\"COMMAND\"", |o, v| {
        value::text(v).map(|v| o.changes_command = Some(v.to_owned()))
    })
    .doc(
        "",
        "Read a change feed from this command's output, such as \
         `\"ssh server nearcache watch /export\"`. While the feed is live, changes show at once \
         and nothing is polled, except where the feed says that it can miss changes.",
    ),
];

const FETCHING: &[Definition] = &[
    Definition::new("fill", Form::AutoSwitch { opposite: "nofill", apply: fill }).live().doc(
        "`fill=auto`",
        "Complete partly read files in the background: when that is likely to pay, always, or \
         never. `nofill` fetches only what is read.",
    ),
    pair("prefetch", "noprefetch", |o, on| o.prefetch = on).live().doc(
        "`prefetch`",
        "Fetch the files and folders that a scan is about to reach. `noprefetch` never fetches \
         one that nobody asked for.",
    ),
    value("fill_rate", "SIZE", |o, v| value::limit(v, 1).map(|v| o.fill_rate = v))
        .live()
        .doc("`none`", "Bytes a second for fetches that no reader waits on."),
    pair("passthrough", "nopassthrough", |o, on| o.passthrough = on).live().doc(
        "`passthrough`",
        "Let the kernel read large complete copies by itself, which needs root, Linux 6.9 \
         and `ro,actimeo=forever`, without `cto` or a feed. \
         `nopassthrough` serves every read through the daemon.",
    ),
    pair("fastopen", "nofastopen", |o, on| {
        o.fastopen = on;
        if on {
            o.default_permissions = true;
            o.passthrough = false;
        }
    })
    .doc(
        "`nofastopen`",
        "Let the kernel open cached files by itself. Modes and ACLs alone then decide who may \
         read, locks are local, and hits are not counted. It needs `ro`, cannot go with `cto`, \
         turns on `default_permissions`, and turns off `passthrough`.",
    ),
];

const WRITING: &[Definition] = &[
    pair("writeback", "nowriteback", |o, on| o.writeback = on).doc(
        "`nowriteback`",
        "Record changes on the cache disk, and send them in the background. The cache folder then \
         holds the only copy of what is pending.",
    ),
    value("writeback_delay", "SECONDS|auto", |o, v| value::seconds_or("auto", Duration::MAX, v).map(|v| o.writeback_delay = (v != Duration::MAX).then_some(v)))
        .live()
        .doc("`auto`", "How long a change waits, so that short-lived files never go out. With `auto`, until nothing has been changed for 50 ms, or a second at most."),
    value("max_pending", "SIZE", |o, v| value::limit(v, 4096).map(|v| o.max_pending = v.or(Some(u64::MAX))))
        .live()
        .doc(
            "half of what the cache may hold",
            "Past this much pending data a write waits for the origin, or in an outage gives ENOSPC.",
        ),
    value("writethrough", "GLOB", |o, v| add_pattern(&mut o.writethrough, v)).live().doc(
        "`none`",
        "Change matching names as without `writeback`. It can be repeated, and matches as `exclude` does.",
    ),
];

const OUTAGES_AND_LOGGING: &[Definition] = &[
    value("offline", "auto|never|always", |o, v| {
        let choices: [(&str, Offline); 3] =
            [("auto", Offline::Auto), ("never", Offline::Never), ("always", Offline::Always)];
        value::choice(v, &choices).map(|v| o.offline = v)
    })
    .doc(
        "`auto`; `never` with `cto`",
        "When to serve what is cached without checking it: while the origin does not answer, \
         never, or always.",
    ),
    value("origin_timeout", "SECONDS", |o, v| value::time_limit(v).map(|v| o.origin_timeout = v))
        .live()
        .doc("`none`", "Fail a call with ETIMEDOUT when the origin has kept it waiting this long."),
    value("origin_options", "\"A,B\"", |o, v| {
        value::client_options(v).map(|v| o.origin_options = v)
    })
    .doc(
        "",
        "For an origin that is a URL: options for its client, which replace ours of the same name.",
    ),
    value("access_log", "PATH", |o, v| value::path(v).map(|v| o.access_log = Some(v)))
        .doc("", "Append a line of JSON to this file for each hit, miss, fill and invalidation."),
    value("access_log_flush", "each|SECONDS", |o, v| {
        value::seconds_or("each", Duration::ZERO, v).map(|v| o.access_log_flush = v)
    })
    .doc("`1`", "How long a line of the access log may wait in memory."),
];

const ACCESS: &[Definition] = &[
    pair("ro", "rw", |o, on| o.read_only = on).doc("`rw`", "`ro` refuses every change."),
    flag("allow_other", |o, on| {
        o.allow_other = on;
        o.default_permissions = on;
    })
    .doc(
        "",
        "Let all users in, each with the rights that the origin gives them. It needs root, and \
         turns on `default_permissions`.",
    ),
    value("permissions", "modes|origin", |o, v| {
        let by_modes = value::choice(v, &[("modes", true), ("origin", false)])?;
        o.default_permissions = o.fastopen || o.allow_other && by_modes;
        Ok(())
    })
    .doc(
        "`modes`",
        "Who decides with `allow_other`. With `modes` a user needs the consent of both the modes \
         and the origin. With `origin` the modes do not stand in the way of a right that they do \
         not show, such as one from an NFS 4 ACL; paths through private folders are then slower.",
    ),
    flag("default_permissions", |o, on| o.default_permissions = on)
        .doc("", "Have the kernel check modes and owners too."),
    pair("suid", "nosuid", |o, on| o.mount_flags.set(MsFlags::MS_NOSUID, !on))
        .alias("allow_suid")
        .doc(
            "`nosuid`",
            "Honour set-user-ID and set-group-ID bits. In fstab write `allow_suid`: mount(8) \
             passes `suid` whether or not it was asked for, so there it counts for nothing.",
        ),
    pair("dev", "nodev", |o, on| o.mount_flags.set(MsFlags::MS_NODEV, !on))
        .alias("allow_dev")
        .doc("`nodev`", "Let device nodes be opened. In fstab write `allow_dev`."),
    pair("exec", "noexec", |o, on| o.mount_flags.set(MsFlags::MS_NOEXEC, !on))
        .doc("`exec`", "Let programs run from the mount."),
    pair("symfollow", "nosymfollow", |o, on| o.mount_flags.set(NOSYMFOLLOW, !on)).doc(
        "`symfollow`",
        "`nosymfollow` lets symlinks be read but not followed. It needs Linux 5.10, and for an \
         ordinary user a fusermount3 that knows it, which 3.14 does not.",
    ),
    pair("sync", "async", |o, on| o.mount_flags.set(MsFlags::MS_SYNCHRONOUS, on))
        .doc("`async`", "`sync` makes every write wait for the origin."),
    flag("dirsync", |o, on| o.mount_flags.set(MsFlags::MS_DIRSYNC, on))
        .doc("", "Make changes to folders wait for the origin, even with `writeback`."),
    value("context", "LABEL", |o, v| set_label(o, "context", v)).doc(
        "",
        "The SELinux label of all files. This and the next three go to the kernel, as in mount(8).",
    ),
    value("fscontext", "LABEL", |o, v| set_label(o, "fscontext", v))
        .doc("", "The SELinux label of the filesystem itself."),
    value("defcontext", "LABEL", |o, v| set_label(o, "defcontext", v))
        .doc("", "The SELinux label of files that have none."),
    value("rootcontext", "LABEL", |o, v| set_label(o, "rootcontext", v))
        .doc("", "The SELinux label of the filesystem's root."),
    flag("auto_unmount", |o, on| o.auto_unmount = on).doc(
        "",
        "Clear the mount point if the process that holds the mount is killed. A small process \
         waits for that.",
    ),
];

fn add_pattern(patterns: &mut Excludes, pattern: &OsStr) -> Result<()> {
    if pattern == "none" {
        *patterns = Excludes::default();
        return Ok(());
    }
    patterns.add(value::text(pattern)?)
}

fn set_label(options: &mut Options, name: &'static str, label: &OsStr) -> Result<()> {
    let label = value::text(label)?;
    ensure!(!label.contains('"'), "a label cannot hold a double quote");
    options.selinux_labels.insert(name, label.to_owned());
    Ok(())
}

fn fill(options: &mut Options, on: Option<bool>) {
    options.fill = on.map_or(Fill::Auto, |on| if on { Fill::Always } else { Fill::Never });
}

fn set_all_timeouts(options: &mut Options, time: Duration) {
    options.file_timeouts = Timeouts { min: time, max: time };
    options.folder_timeouts = options.file_timeouts;
}

/// A bound takes the other one along. The parser refuses two given bounds that cross.
fn set_min(timeouts: &mut Timeouts, min: Duration) {
    timeouts.min = min;
    timeouts.max = timeouts.max.max(min);
}

fn set_max(timeouts: &mut Timeouts, max: Duration) {
    timeouts.min = timeouts.min.min(max);
    timeouts.max = max;
}
