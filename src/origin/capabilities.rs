//! What an origin can be relied on for. Only this file knows the kinds of filesystem.

use crate::mounts::LAG_OPTION;
use bitflags::bitflags;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// What an origin's inode numbers are worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Numbers {
    /// The client makes them up.
    Invented,
    /// They are the server's, but can collide, and the client may switch to its own at any time.
    Doubtful,
    Real,
    /// A freed number goes straight to the next file, but the file handle differs.
    WithHandle,
    /// A freed number goes straight to the next file, but the birth time differs.
    WithBirth,
}

/// Whether other machines see a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Locking {
    /// They do, so ENOLCK is a failure.
    Shared,
    /// They do, and the lock keeps reads and writes through other descriptors out. Such locks are
    /// never merged, split or changed in kind.
    Mandatory,
    /// They do unless the call gives ENOLCK.
    Perhaps,
    /// The client keeps locks to itself.
    ClientOnly,
}

/// What can keep a user out of a folder whose mode and POSIX ACL let them in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum HiddenRules {
    None,
    Nfs4Acls,
    /// Each user must log in, as with Kerberos.
    Logins,
}

bitflags! {
    /// The capabilities that go with each file's attributes, since they differ between the filesystems
    /// under one origin.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
    pub(crate) struct Traits: u16 {
        /// Entering this folder mounts a filesystem on it, whose attributes are others.
        const AWAITS_MOUNT = 1;
        /// Its folders are made when they are asked for, and are listed only while mounted.
        const MAKES_NAMES = 1 << 1;
        /// Its listings may leave names out.
        const HIDES_NAMES = 1 << 2;
        /// Filesystems of its type often ignore case.
        const MAY_FOLD = 1 << 3;
        const NOEXEC = 1 << 4;
        const NOSUID = 1 << 5;
        const NODEV = 1 << 6;
        const NOSYMFOLLOW = 1 << 7;
        /// A file that is removed while open keeps its name, by which it cannot be opened.
        const KEEPS_REMOVED = 1 << 8;
        /// A file that is open by one name gives EINVAL to an open by another.
        const OPENS_BY_ONE_NAME = 1 << 9;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Capabilities {
    /// Calls may go to a server. Its client caches and buffers, and keeps a hidden name for a file
    /// that is removed while open.
    pub remote: bool,
    pub numbers: Numbers,
    /// Every change to a file moves its ctime, and a rename does too.
    pub real_ctime: bool,
    pub traits: Traits,
    /// How old an answer from the client's cache can be, with its default settings.
    pub lag: Duration,
    /// The same for a forced question.
    pub forced_lag: Duration,
    /// We have chosen the client's settings, so the lag is no guess.
    pub lag_is_known: bool,
    /// The client trusts the names that it knows for as long as it trusts their folder.
    pub names_last_with_folder: bool,
    /// The server's reply to a change carries the new attributes, so the client's cache has them.
    pub replies_carry_attributes: bool,
    /// An open leaves the client's cache with the file's present attributes.
    pub open_renews_attributes: bool,
    /// The client renews a file's attributes at an open, and at no `fstat`.
    pub renews_only_at_open: bool,
    /// The client may fill up a read beyond a new end with zeros.
    pub pads_reads: bool,
    pub locking: Locking,
    /// `flock` and `fcntl` locks do not see each other.
    pub flock_apart: bool,
    /// A descriptor appends or not for good, as it was opened.
    pub appends_as_opened: bool,
    /// Closing a duplicate of a descriptor may end its upload, so that later writes fail.
    pub flush_may_end_file: bool,
    /// The server may leave the mtime of a written file as it was until the file is closed.
    pub delays_mtime: bool,
    /// The client may answer `statfs` with its server gone.
    pub fakes_statfs: bool,
    /// `access` is answered for the caller, rather than for whoever mounted the origin.
    pub checks_each_user: bool,
    /// Modes and POSIX ACLs are all of its rules, so the kernel's own check is as good as its.
    pub modes_tell_all: bool,
    pub hidden_rules: HiddenRules,
    /// It stores the modes and the symlinks that it is given.
    pub keeps_modes: bool,
    /// Setting a symlink's times or owner may set those of its target.
    pub follows_links: bool,
    /// An extended attribute that one file does not support, none does.
    pub uniform_xattrs: bool,
    /// `copy_file_range` can save sending the bytes.
    pub copies_ranges: bool,
}

const KERBEROS: &str = "sec=krb5";
const RESTRICTIONS: [(&str, Traits); 4] = [
    ("noexec", Traits::NOEXEC),
    ("nosuid", Traits::NOSUID),
    ("nodev", Traits::NODEV),
    ("nosymfollow", Traits::NOSYMFOLLOW),
];

impl Capabilities {
    /// The capabilities of a filesystem that is not known here.
    pub const UNKNOWN: Capabilities = Capabilities {
        remote: true,
        numbers: Numbers::Real,
        real_ctime: true,
        traits: Traits::empty(),
        lag: Duration::from_secs(61),
        forced_lag: Duration::from_secs(61),
        lag_is_known: false,
        names_last_with_folder: false,
        replies_carry_attributes: false,
        open_renews_attributes: false,
        renews_only_at_open: false,
        follows_links: false,
        pads_reads: false,
        locking: Locking::Perhaps,
        flock_apart: true,
        appends_as_opened: false,
        flush_may_end_file: false,
        delays_mtime: false,
        fakes_statfs: false,
        checks_each_user: true,
        modes_tell_all: false,
        hidden_rules: HiddenRules::None,
        keeps_modes: true,
        uniform_xattrs: false,
        copies_ranges: true,
    };

    /// `options` are the mount's.
    pub fn of(fstype: &str, options: &[String]) -> Capabilities {
        let has = |name: &str| options.iter().any(|option| option == name);
        let mut capabilities = Capabilities::of_type(fstype);
        if capabilities.numbers == Numbers::Doubtful && !has("serverino") {
            capabilities.numbers = Numbers::Invented;
        }
        if capabilities.locking == Locking::Mandatory && has("nobrl") {
            (capabilities.locking, capabilities.flock_apart) = (Locking::ClientOnly, true);
        }
        if let Some(lag) = options.iter().find_map(|it| it.strip_prefix(LAG_OPTION)?.parse().ok()) {
            (capabilities.lag, capabilities.lag_is_known) = (Duration::from_secs(lag), true);
            capabilities.forced_lag = capabilities.forced_lag.min(capabilities.lag);
        }
        if fstype.starts_with("nfs") && options.iter().any(|it| it.starts_with(KERBEROS))
            || has("multiuser")
        {
            capabilities.hidden_rules = HiddenRules::Logins;
        }
        capabilities
            .traits
            .extend(RESTRICTIONS.iter().filter(|(name, _)| has(name)).map(|pair| pair.1));
        capabilities
    }

    /// Whether [`Capabilities::of`] looks for this option.
    pub fn depend_on(option: &str) -> bool {
        ["serverino", "nobrl", "multiuser"].contains(&option)
            || option.starts_with(KERBEROS)
            || option.starts_with(LAG_OPTION)
            || RESTRICTIONS.iter().any(|pair| pair.0 == option)
    }

    fn of_type(fstype: &str) -> Capabilities {
        let invented = Capabilities { numbers: Numbers::Invented, ..Capabilities::UNKNOWN };
        match fstype {
            "ext2" | "ext3" | "ext4" | "xfs" | "btrfs" | "tmpfs" | "zfs" | "f2fs" | "bcachefs" => {
                Capabilities {
                    remote: false,
                    numbers: Numbers::WithBirth,
                    lag: Duration::ZERO,
                    forced_lag: Duration::ZERO,
                    modes_tell_all: true,
                    ..Capabilities::UNKNOWN
                }
            }
            "nfs" | "nfs4" => Capabilities {
                numbers: Numbers::WithHandle,
                forced_lag: Duration::ZERO,
                names_last_with_folder: true,
                replies_carry_attributes: true,
                open_renews_attributes: true,
                locking: Locking::Shared,
                hidden_rules: if fstype == "nfs4" {
                    HiddenRules::Nfs4Acls
                } else {
                    HiddenRules::None
                },
                flock_apart: false,
                ..Capabilities::UNKNOWN
            },
            "cifs" | "smb3" => Capabilities {
                numbers: Numbers::Doubtful,
                traits: Traits::MAY_FOLD
                    | Traits::HIDES_NAMES
                    | Traits::KEEPS_REMOVED
                    | Traits::OPENS_BY_ONE_NAME,
                locking: Locking::Mandatory,
                flock_apart: false,
                delays_mtime: true,
                keeps_modes: false,
                ..Capabilities::UNKNOWN
            },
            "vfat" | "exfat" | "vboxsf" => {
                Capabilities { traits: Traits::MAY_FOLD, keeps_modes: false, ..invented }
            }
            "autofs" => Capabilities { traits: Traits::MAKES_NAMES, ..invented },
            // sshfs and its like.
            fuse if fuse.starts_with("fuse") => Capabilities {
                real_ctime: false,
                traits: Traits::MAY_FOLD,
                lag: Duration::from_secs(22),
                forced_lag: Duration::from_secs(22),
                renews_only_at_open: true,
                follows_links: fuse == "fuse.sshfs",
                pads_reads: true,
                locking: if fuse == "fuse.sshfs" { Locking::ClientOnly } else { Locking::Perhaps },
                appends_as_opened: true,
                flush_may_end_file: fuse != "fuse.sshfs",
                fakes_statfs: true,
                keeps_modes: fuse == "fuse.sshfs",
                checks_each_user: false,
                uniform_xattrs: true,
                copies_ranges: false,
                ..invented
            },
            _ => Capabilities::UNKNOWN,
        }
    }

    /// What can be relied on in both filesystems. One that only holds mount points does not count.
    pub fn and(self, other: Capabilities) -> Capabilities {
        match [self, other].map(|capabilities| capabilities.traits.contains(Traits::MAKES_NAMES)) {
            [_, true] => return self,
            [true, false] => return other,
            [false, false] => {}
        }
        Capabilities {
            remote: self.remote || other.remote,
            numbers: self.numbers,
            real_ctime: self.real_ctime && other.real_ctime,
            traits: self.traits | other.traits,
            lag: self.lag.max(other.lag),
            forced_lag: self.forced_lag.max(other.forced_lag),
            lag_is_known: self.lag_is_known && other.lag_is_known,
            names_last_with_folder: self.names_last_with_folder || other.names_last_with_folder,
            replies_carry_attributes: self.replies_carry_attributes
                && other.replies_carry_attributes,
            open_renews_attributes: self.open_renews_attributes && other.open_renews_attributes,
            renews_only_at_open: self.renews_only_at_open || other.renews_only_at_open,
            follows_links: self.follows_links || other.follows_links,
            pads_reads: self.pads_reads || other.pads_reads,
            locking: if self.locking == other.locking { self.locking } else { Locking::Perhaps },
            flock_apart: self.flock_apart || other.flock_apart,
            appends_as_opened: self.appends_as_opened || other.appends_as_opened,
            flush_may_end_file: self.flush_may_end_file || other.flush_may_end_file,
            delays_mtime: self.delays_mtime || other.delays_mtime,
            fakes_statfs: self.fakes_statfs || other.fakes_statfs,
            checks_each_user: self.checks_each_user && other.checks_each_user,
            modes_tell_all: self.modes_tell_all && other.modes_tell_all,
            hidden_rules: self.hidden_rules.max(other.hidden_rules),
            keeps_modes: self.keeps_modes && other.keeps_modes,
            uniform_xattrs: self.uniform_xattrs && other.uniform_xattrs,
            copies_ranges: self.copies_ranges && other.copies_ranges,
        }
    }

    /// Whether a file can be told from another that has taken its name.
    pub fn knows_identity(&self) -> bool {
        !matches!(self.numbers, Numbers::Invented | Numbers::Doubtful)
    }

    /// Whether it ignores case, and shows a dot file as hidden.
    pub fn is_like_windows(&self) -> bool {
        self.traits.contains(Traits::HIDES_NAMES | Traits::MAY_FOLD)
    }

    /// Whether programs are shown the origin's inode numbers.
    pub fn shows_numbers(&self) -> bool {
        self.numbers != Numbers::Invented
    }
}
