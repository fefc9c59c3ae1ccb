//! Finds out that the kernel's cifs client has lost its session, without a call that would log in.

use super::url::Url;
use std::os::unix::ffi::OsStrExt;

/// It has a line `N) \\HOST\SHARE` for each connection to a share.
const STATS: &str = "/proc/fs/cifs/Stats";

pub(super) fn has_lost_session(url: &Url) -> bool {
    let path = String::from_utf8_lossy(url.path.as_bytes());
    let share = path.split('/').find(|name| !name.is_empty()).unwrap_or_default();
    let tree = format!(r"\\{}\{share}", url.host.trim_matches(['[', ']']));
    std::fs::read(STATS).is_ok_and(|stats| is_disconnected(&String::from_utf8_lossy(&stats), &tree))
}

/// Nothing says which of a share's connections is ours, so all must be lost.
fn is_disconnected(stats: &str, tree: &str) -> bool {
    let states = stats.lines().filter_map(|line| {
        let entry = line.split_once(") ")?.1;
        let (name, state) = entry.split_once('\t').unwrap_or((entry, ""));
        name.eq_ignore_ascii_case(tree).then(|| state.starts_with("DISCONNECTED"))
    });
    states.reduce(|all, this| all && this).unwrap_or(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_is_lost_only_if_all_its_connections_are() {
        let stats = "Max requests in flight: 2\n1) \\\\host\\lost\tDISCONNECTED \nSMBs: 9\n\
                     2) \\\\host\\both\tDISCONNECTED \n3) \\\\host\\both\n4) \\\\host\\well\n";
        let lost = ["Lost", "both", "well", "absent"]
            .map(|share| is_disconnected(stats, &format!(r"\\host\{share}")));
        assert_eq!(lost, [true, false, false, false]);
    }
}
