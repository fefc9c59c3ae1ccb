//! Scripts that the search has found faults with, shrunk. Each is run in many orders.

use super::origin::{Kind, Trouble};
use super::run::run;
use super::script::{Access::*, Act, End, Event::*, Script, Step, Step::*};
use super::search::report;

const ORDERS: u64 = 150;

/// The programs run at the same time, on files that are an hour old.
fn holds(kind: Kind, options: &'static str, programs: &[&[Step]]) {
    let programs = programs.iter().map(|steps| steps.to_vec()).collect();
    let acts = vec![Act { programs, end: End::Stay }];
    in_many_orders(Script { kind, options, age: 3_600_000, acts });
}

fn in_many_orders(script: Script) {
    if let Some(seed) = (0..ORDERS).find(|seed| run(&script, *seed).is_err()) {
        report(&script, seed);
    }
}

#[test]
fn a_link_whose_source_is_replaced_meanwhile_finds_a_file() {
    holds(Kind::Nfs, "rw", &[&[Meanwhile(Remove("a")), Rename("b", "d1/a")], &[Link("d1/a", "a")]]);
}

#[test]
fn a_hard_link_that_is_removed_elsewhere_leaves_the_listing() {
    // The look at all names that ends each run lists the two folders at about the same time.
    let first = vec![vec![Put("d2/b", Emptying, 7184), Stat("a")]];
    let removal = vec![Cat("d1/a"), Meanwhile(Remove("d2/b")), Cat("d1/a"), Cat("d1/a")];
    let acts = [first, vec![removal, vec![Open(0, "d1/b", Reading)]]];
    let acts = acts.map(|programs| Act { programs, end: End::Stay }).into();
    in_many_orders(Script { kind: Kind::Nfs, options: "actimeo=4", age: 0, acts });
}

#[test]
fn an_open_file_that_is_cut_and_taken_for_replaced_is_still_read() {
    let steps = [Open(0, "a", Reading), Meanwhile(Cut("a", 0)), Mkdir("d3"), Read(0, 0, 8)];
    holds(Kind::Sshfs, "nofill", &[&steps]);
}

#[test]
fn a_read_under_a_lock_ends_where_the_file_was_cut() {
    let cut = Meanwhile(Rewrite("d1/a", Some(40)));
    holds(
        Kind::Local,
        "rw",
        &[&[Cat("d2/b"), cut, Open(0, "d1/a", Reading), Lock(0), Read(0, 0, 48)]],
    );
}

#[test]
fn a_change_whose_check_fails_does_not_carry_the_copy_over() {
    let (errors, grown) = (Meanwhile(Suffer(Trouble::Errors, 30)), Meanwhile(Extend("b", 264)));
    holds(
        Kind::Nfs,
        "rw",
        &[&[Cat("b"), Open(0, "b", Updating), grown, Sleep(30), errors, Resize(0, 400)]],
    );
}

#[test]
fn a_read_that_an_invalidation_has_crossed_ends_where_the_file_was_cut() {
    let (cut, replaced) = (Meanwhile(Cut("d1/a", 0)), Meanwhile(Replace("d1/a", 8)));
    let steps = [Meanwhile(Cut("d1/a", 8)), Stat("d2/b"), Stat("d1/a"), cut, replaced, Cat("d1/a")];
    holds(Kind::Local, "ro,fastopen", &[&steps]);
}

#[test]
fn a_read_ends_with_the_file_after_an_append_has_raced_with_a_truncation() {
    let reader = [Cat("b"), Open(1, "d1/a", Emptying), Meanwhile(Extend("d1/a", 144)), Cat("d1/a")];
    let appender = vec![Open(1, "d1/a", Appending), Write(0, 0, 4096)];
    let acts = [vec![vec![Cat("a")]], vec![reader.to_vec(), appender]];
    let acts = acts.map(|programs| Act { programs, end: End::Stay }).into();
    in_many_orders(Script { kind: Kind::Local, options: "actimeo=4", age: 3_600_000, acts });
}

#[test]
fn an_open_for_writing_does_not_take_a_file_that_was_replaced_while_open() {
    let steps = [
        Open(0, "a", Appending),
        Meanwhile(Replace("a", 8)),
        Write(0, 0, 8),
        Put("a", Updating, 8),
    ];
    holds(Kind::Local, "rw", &[&steps]);
}

#[test]
fn a_replaced_file_is_not_emptied_before_the_kernel_has_heard_of_it() {
    let replaced = [Open(0, "a", Reading), Meanwhile(Replace("a", 8)), Lock(0)];
    let steps = [&replaced[..], &[Rename("d2", "d1"), Put("a", Emptying, 8)]].concat();
    holds(Kind::Local, "cto", &[&steps]);
}

#[test]
fn a_read_after_an_open_with_cto_reaches_what_was_appended_elsewhere() {
    let reader = [Open(0, "d1/a", Reading), Read(0, 0, 8), Cat("d1/a")];
    holds(Kind::Smb, "cto", &[&reader, &[Sleep(5), Meanwhile(Extend("d1/a", 8))]]);
}

#[test]
fn a_write_through_a_name_that_is_gone_shows_under_the_files_other_name() {
    let steps =
        [Open(0, "d1/a", Emptying), Rename("a", "d1/a"), Truncate("d2/b", 40), Write(0, 0, 8)];
    holds(Kind::Nfs, "rw", &[&steps]);
}

#[test]
fn a_read_that_races_an_own_truncation_gets_no_zeros() {
    for kind in [Kind::Local, Kind::Nfs] {
        holds(kind, "rw", &[&[Put("a", Emptying, 8)], &[Cat("a")]]);
        holds(kind, "rw", &[&[Truncate("a", 8192)], &[Cat("a")]]);
    }
}

#[test]
fn bytes_read_within_a_clock_tick_are_doubted_after_a_remount_too() {
    let rewrite = Meanwhile(Rewrite("d1/a", None));
    let acts = vec![
        Act { programs: vec![vec![rewrite, List("d1")]], end: End::Unmount },
        Act { programs: vec![vec![Cat("d1/a"), rewrite]], end: End::Stay },
    ];
    in_many_orders(Script { kind: Kind::Local, options: "ro,fastopen", age: 3_600_000, acts });
}

#[test]
fn an_open_never_takes_the_file_that_replaced_another_name_of_its_own() {
    let writer = [List("d2"), Put("d1/a", Emptying, 8), Cat("d2/b")];
    let others = [Cat("a"), Sleep(1), Meanwhile(Evict), Meanwhile(Replace("d1/a", 8))];
    holds(Kind::Local, "actimeo=4,max_size=128K", &[&writer, &others]);
    let others = [Link("a", "d2/b"), Unlink("d1/a"), Meanwhile(Replace("d2/b", 8))];
    holds(Kind::Local, "rw", &[&[Cat("d1/a")], &others]);
}

#[test]
fn a_truncation_whose_result_is_lost_shows_all_the_same() {
    let errors = Meanwhile(Suffer(Trouble::Errors, 1));
    holds(Kind::Local, "cto", &[&[Open(0, "d1/b", Creating), errors, Resize(0, 8), Cat("d1/b")]]);
}

#[test]
fn a_page_that_is_read_again_under_a_write_does_not_hide_it() {
    let other = [Open(0, "a", Updating), Rmdir("d1"), Write(0, 4096, 144), Read(0, 0, 8)];
    holds(Kind::Mac, "rw", &[&other, &[Transact("a")]]);
}

#[test]
fn a_name_that_was_respelled_and_then_moved_leads_nowhere() {
    holds(Kind::Mac, "rw", &[&[Rename("a", "d1/a"), Open(0, "a", Updating)], &[Cat("a")]]);
}

#[test]
fn a_respelled_name_does_not_disturb_a_reader_whose_open_was_not_seen() {
    holds(Kind::Smb, "ro,fastopen", &[&[Open(0, "a", Reading), List(""), Read(0, 0, 8)]]);
}

#[test]
fn a_rewrite_just_after_a_refused_write_is_noticed() {
    let full = vec![Meanwhile(Suffer(Trouble::Full, 30))];
    let steps = vec![Transact("a"), Meanwhile(Rewrite("a", None)), Put("d1/a", Updating, 8)];
    let acts = [full, steps].map(|steps| Act { programs: vec![steps], end: End::Stay }).into();
    in_many_orders(Script { kind: Kind::Smb, options: "rw", age: 3_600_000, acts });
}

#[test]
fn an_open_whose_name_is_replaced_does_not_go_on_to_a_name_that_is_found_meanwhile() {
    let acts = [
        vec![Rename("a", "a"), Cat("b"), List("d1")],
        vec![Sleep(1), Meanwhile(Replace("d1/a", 8))],
        vec![Open(0, "d1/a", Updating)],
    ];
    let acts = acts.map(|steps| Act { programs: vec![steps], end: End::Stay }).into();
    in_many_orders(Script { kind: Kind::Nfs, options: "actimeo=4", age: 3_600_000, acts });
}

#[test]
fn an_open_that_finds_another_name_lost_is_turned_back_only_once() {
    let elsewhere = [Sleep(5), Meanwhile(Replace("d1/a", 4896)), Sleep(90_000)];
    holds(Kind::Autofs, "cto", &[&[Link("d1/a", "d2/b")], &elsewhere]);
}

#[test]
fn an_open_finds_a_file_although_its_name_is_lost_twice() {
    let opener = [Stat("a"), Put("a", Emptying, 8), Put("a", Emptying, 8), Put("a", Emptying, 8)];
    let (one, other) = ([Stat("a"), Rename("b", "a")], [Stat("a"), Unlink("a")]);
    for kind in [Kind::Local, Kind::Nfs, Kind::Sshfs] {
        holds(kind, "rw", &[&opener, &one, &other, &[Cat("a")], &[Rename("d1/a", "a")]]);
    }
}
