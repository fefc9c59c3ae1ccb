//! How each kind of origin behaves. `Ways` is what an origin does, and `Capabilities` is what the core
//! expects of it.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Local,
    Nfs,
    /// NFS whose folders are mounted on demand.
    Autofs,
    Sshfs,
    /// sshfs to a server that ignores case.
    Mac,
    Smb,
}

/// A further quirk is a field here, and a branch where the server or the client shows it.
#[derive(Clone, Copy)]
pub struct Ways {
    pub fstype: &'static str,
    /// The usual time of a message, one way.
    pub latency: Duration,
    /// File times are multiples of this.
    pub clock_step: Duration,
    pub real_ctime: bool,
    /// Inode numbers mean something, and there are hard links.
    pub identities: bool,
    /// How long the client keeps names and attributes.
    pub lag: Duration,
    /// A forced question gets past what the client keeps.
    pub can_be_forced: bool,
    pub keeps_missing_names: bool,
    /// The client keeps the attributes that its own changes lead to, rather than dropping the old ones.
    pub replies_carry_attributes: bool,
    /// `fstat` and reopening go by the name that the descriptor was opened with.
    pub descriptors_go_by_name: bool,
    /// A file that is removed elsewhere is gone for its descriptors too.
    pub handles_go_stale: bool,
    /// The client takes a write that the server will refuse, and says so at the flush.
    pub late_write_errors: bool,
    /// It comes back from an outage as a new mount, on which old descriptors are dead.
    pub returns_as_new_mount: bool,
    pub locks: bool,
    /// A new file gets the inode number of a removed one, and only the file handle differs.
    pub reuses_numbers: bool,
    /// It takes any spelling, and lists names in small letters.
    pub ignores_case: bool,
    /// A folder that has not been entered for this long is a bare mount point.
    pub unmounts_after: Option<Duration>,
}

impl Kind {
    pub const ALL: [Kind; 6] =
        [Kind::Local, Kind::Nfs, Kind::Autofs, Kind::Sshfs, Kind::Mac, Kind::Smb];

    pub fn ways(self) -> Ways {
        let local = Ways {
            fstype: "ext4",
            latency: Duration::from_micros(10),
            clock_step: Duration::from_millis(4),
            real_ctime: true,
            identities: true,
            lag: Duration::ZERO,
            can_be_forced: true,
            keeps_missing_names: false,
            replies_carry_attributes: false,
            descriptors_go_by_name: false,
            handles_go_stale: false,
            late_write_errors: false,
            returns_as_new_mount: false,
            locks: true,
            reuses_numbers: false,
            ignores_case: false,
            unmounts_after: None,
        };
        match self {
            Kind::Local => local,
            Kind::Nfs => Ways {
                fstype: "nfs4",
                latency: Duration::from_micros(300),
                lag: Duration::from_secs(3),
                keeps_missing_names: true,
                replies_carry_attributes: true,
                handles_go_stale: true,
                late_write_errors: true,
                reuses_numbers: true,
                ..local
            },
            Kind::Autofs => {
                Ways { unmounts_after: Some(Duration::from_secs(2)), ..Kind::Nfs.ways() }
            }
            Kind::Mac => Ways { ignores_case: true, ..Kind::Sshfs.ways() },
            Kind::Sshfs => Ways {
                fstype: "fuse.sshfs",
                latency: Duration::from_millis(5),
                clock_step: Duration::from_secs(1),
                real_ctime: false,
                identities: false,
                lag: Duration::from_secs(20),
                can_be_forced: false,
                descriptors_go_by_name: true,
                returns_as_new_mount: true,
                locks: false,
                ..local
            },
            Kind::Smb => Ways {
                fstype: "cifs",
                latency: Duration::from_micros(500),
                identities: false,
                lag: Duration::from_secs(1),
                ignores_case: true,
                ..local
            },
        }
    }
}

impl Ways {
    /// How old the answer to a forced question can be.
    pub fn forced_lag(&self) -> Duration {
        if self.can_be_forced { Duration::ZERO } else { self.lag }
    }
}
