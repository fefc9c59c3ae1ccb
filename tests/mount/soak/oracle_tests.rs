//! The soak's checks can fail, and let pass what a bare origin does too.

use super::model::{Model, State, Version};
use super::records::{Change, History, PAGE, Party, RECORD, Read};
use std::fs;
use std::ops::Range;
use std::time::{Duration, Instant};

#[test]
fn a_read_fails_on_zeros_and_on_records_out_of_place() {
    let (mut history, began) = (History::default(), Instant::now());
    let mut enter = |range: Range<usize>| {
        let acknowledged = Some(began - Duration::from_millis(1));
        let change = Change { acknowledged, ..Change::new(7, Party::Server, range, 0) };
        history.0.insert(change.sequence, change.clone());
        change.bytes()
    };
    let [old, new, _] = [0..2 * PAGE, 0..2 * PAGE, RECORD..RECORD].map(&mut enter);
    let check =
        |offset, bytes: &[u8]| history.check(&Read { by: Party::Mount(0), began, offset, bytes });
    assert_eq!(check(0, &old), Ok(vec![7]));
    assert!(check(0, &[&old[..100], &new[100..]].concat()).is_ok(), "torn by a write");
    assert!(check(RECORD, &[0; PAGE - RECORD]).is_ok(), "cleared by the truncation");

    assert!(check(0, &[0; RECORD]).is_err() && check(PAGE, &[0; RECORD]).is_err());
    assert!(check(0, &[&old[..old.len() - 1], &[0]].concat()).is_err());
    assert!(check(RECORD, &old[..RECORD]).is_err());
    assert!(check(0, &Change::new(7, Party::Server, 0..RECORD, 0).bytes()).is_err());
}

#[test]
fn the_server_fails_without_an_acknowledged_write() {
    let folder = tempfile::tempdir().unwrap();
    let state =
        |text: &str| State::from([("log", Version { file: 7, bytes: Vec::from(text).into() })]);
    let passes = |model: &Model, text: &str| {
        fs::write(folder.path().join("log"), text).unwrap();
        model.check(folder.path()).is_ok()
    };
    let mut model = Model { acknowledged: state("abcd"), ..Model::default() };
    assert!(model.check(folder.path()).is_err(), "the file is missing");
    assert!(passes(&model, "abcd"));
    assert!(!["", "abc", "ab\0d", "abcdE"].iter().any(|text| passes(&model, text)));

    model.attempted = Some(state("abCDEF"));
    assert!(["abcd", "abCd", "abCD\0F", "abCDEF"].iter().all(|text| passes(&model, text)));
    assert!(!["ab", "aBCDEF", "ab\0DEF"].iter().any(|text| passes(&model, text)));

    model = Model::default();
    assert!(!passes(&model, ""), "the file was removed");
}
