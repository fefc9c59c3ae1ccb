//! The access log of a real mount.

use super::*;
use std::fs;

/// The lines about one file that have this event.
fn events(log: &Path, event: &str, path: &str) -> Vec<Value> {
    let text = fs::read_to_string(log).unwrap_or_default();
    let whole = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    let lines = whole.map(|line| serde_json::from_str::<Value>(line).unwrap());
    lines.filter(|line| line["event"] == event && line["path"] == path).collect()
}

#[test]
fn a_miss_a_fill_a_hit_and_an_invalidation_each_get_a_line() {
    let site = Site::local();
    site.put("d/a\nb", "hello");
    let log = site.scratch.path("log");
    let options =
        format!("access_log={},access_log_flush=3600,allow_other,actimeo=0", log.display());
    let mut mount = site.mount(&options);
    mount.cache("d/a\nb");
    as_user(4242, &[], || mount.read("d/a\nb"));
    site.put("d/a\nb", "changed");
    fs::metadata(mount.at("d/a\nb")).unwrap();
    assert_eq!(fs::read(&log).unwrap(), b"", "lines must wait for the flush");
    mount.unmount();
    let found =
        ["miss", "fill", "hit", "invalidation"].map(|event| events(&log, event, "d/a\\x0ab"));
    assert_eq!(found.each_ref().map(Vec::len), [1; 4], "{found:?}");
    assert_eq!((&found[2][0]["uid"], &found[2][0]["bytes"]), (&4242.into(), &5.into()));
}

#[test]
fn the_log_goes_on_after_rotation() {
    let site = Site::local();
    let log = site.scratch.path("log");
    let rotations =
        [("a", "mv log log.1"), ("b", "cp log log.2; : >log"), ("c", "rm log"), ("d", ":")];
    rotations.iter().for_each(|(name, _)| site.put(name, "x"));
    let mount =
        site.mount(&format!("access_log={},access_log_flush=each,noprefetch", log.display()));
    for (name, rotate) in rotations {
        mount.read(name);
        wait_until("a line", || events(&log, "fill", name).len() == 1);
        sh(site.scratch.root(), rotate);
    }
}
