//! Seeded property tests of the record format.

use super::*;
use fastrand::Rng;
use std::os::unix::ffi::OsStringExt;
use std::path::Component;
use std::process::Command;

fn read_all(bytes: &[u8]) -> Vec<Record> {
    let mut reader = Reader::new(bytes);
    std::iter::from_fn(|| reader.next_record().unwrap()).collect()
}

fn any_name(rng: &mut Rng) -> OsString {
    loop {
        let byte = |rng: &mut Rng| match rng.bool() {
            true => rng.choice(*b" .\\\n\r-x").unwrap(),
            false => rng.u8(1..),
        };
        let name: Vec<u8> = (0..rng.usize(1..9)).map(|_| byte(rng)).collect();
        if !name.contains(&b'/') && name != b"." && name != b".." {
            return OsString::from_vec(name);
        }
    }
}

fn any_seen(rng: &mut Rng) -> Seen {
    let seconds = [i64::MIN, -1, 0, i64::MAX, rng.i64(..)];
    let nanos = [0, 1, rng.u32(..NANOS_PER_SECOND)];
    Seen {
        mode: rng.u32(..),
        uid: rng.u32(..),
        gid: rng.u32(..),
        size: rng.u64(..),
        nlink: rng.u32(..),
        inode: rng.u64(..),
        mtime: (rng.choice(seconds).unwrap(), rng.choice(nanos).unwrap()),
    }
}

fn any_record(rng: &mut Rng) -> Record {
    let seen = any_seen(rng);
    match rng.u8(..10) {
        0 => Record::Beat,
        1 => Record::Overflow,
        2 => Record::Failed { reason: escape(any_name(rng)) },
        3 => Record::Hello {
            version: VERSION,
            root: rng.bool().then_some(seen),
            names: (0..rng.u8(..=16)).map(|_| any_name(rng)).collect(),
        },
        4 => Record::Timed {
            path: (0..rng.u8(..4)).map(|_| any_name(rng)).collect(),
            what: [Timed::Nothing, Timed::Files, Timed::All][rng.usize(..3)],
        },
        _ => Record::Change(Change {
            path: (0..rng.u8(..4)).map(|_| any_name(rng)).collect(),
            what: [What::Attributes, What::Data, What::Entry][rng.usize(..3)],
            now: [Now::Unknown, Now::Gone, Now::Is(seen)][rng.usize(..3)],
        }),
    }
}

#[test]
fn any_record_comes_back_from_its_line() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..10_000 {
        let record = any_record(&mut rng);
        assert_eq!(read_all(format!("{record}\n").as_bytes()), [record]);
    }
}

#[test]
fn a_damaged_line_names_nothing_outside_and_spares_the_next() {
    let mut rng = Rng::with_seed(2);
    let pieces = ["/../", " /", "\\x2f", "/\\x2e\\x2e/", "\\x00", "\\", ",", " "];
    let (mut changes, mut overflows) = (0, 0);
    for _ in 0..20_000 {
        let mut line = any_record(&mut rng).to_string().into_bytes();
        let at = rng.usize(..line.len());
        match rng.u8(..3) {
            0 => line[at] = rng.u8(b'\n' + 1..),
            1 => line.truncate(at),
            _ => drop(line.splice(at..at, rng.choice(pieces).unwrap().bytes())),
        }
        line.extend(b"\nbeat\n");
        match read_all(&line).as_slice() {
            [Record::Change(Change { path, .. }), Record::Beat] => {
                changes += 1;
                assert!(path.components().all(|c| matches!(c, Component::Normal(_))));
                assert!(!path.as_os_str().as_encoded_bytes().contains(&0));
            }
            [Record::Hello { names, .. }, Record::Beat] => {
                let plain = |name: &OsString| name != ".." && !escape(name).contains('/');
                assert!(names.iter().all(plain));
            }
            [Record::Overflow, Record::Beat] => overflows += 1,
            [_, Record::Beat] => {}
            other => panic!("{other:?}"),
        }
    }
    assert!(changes > 1000 && overflows > 1000);
}

#[test]
fn bad_lines_read_as_overflow() {
    let oversized = format!("data - {}\n", "x".repeat(parse::MAX_LINE));
    for line in [
        "\n",
        "beat 1\n",
        "data -\n",
        "data - /etc\n",
        "data - a/../b\n",
        "data - \\x2e\\x2e\n",
        "data - a\r\n",
        "data 81a4,0,0,1,1,1 a\n",
        "data 81a4,0,0,1,1,1,1.0000000001 a\n",
        "hello 1 - a/../b\n",
        "data - cut",
        &oversized,
    ] {
        assert_eq!(read_all(line.as_bytes()), [Record::Overflow], "{line:.40}");
    }
}

#[test]
fn a_hello_may_be_bare_or_of_a_later_version() {
    let bare = |version| Record::Hello { version, root: None, names: Vec::new() };
    assert_eq!(read_all(b"hello 1\nhello 2 new ..\n"), [bare(1), bare(2)]);
}

#[test]
fn a_shell_script_can_write_a_change_with_stat() {
    let dir = tempfile::tempdir().unwrap();
    for time in ["@1700000000.25", "@-1.25"] {
        let script = r#"touch -d "$0" 'a b' && stat -c 'data %f,%u,%g,%s,%h,%i,%.9Y %n' './a b'"#;
        let mut shell = Command::new("sh");
        shell.args(["-c", script, time]).current_dir(&dir);
        let records = read_all(&shell.output().unwrap().stdout);
        let change = Change {
            path: "a b".into(),
            what: What::Data,
            now: Now::Is(Seen::from(&dir.path().join("a b").metadata().unwrap())),
        };
        assert_eq!(records, [Record::Change(change)]);
    }
}
