//! Real programs give through the mount what they give on the origin.

use crate::posix::agree;
use crate::rig::*;
use crate::support::*;

const GIT: &str = r#"
export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME=test,EMAIL=test@example.invalid,DATE='1700000000 +0000'}
git init -q -b main first; cp -rL /usr/include/linux/netfilter first/src
git -C first add .; git -C first commit -qm one
git clone -q --no-hardlinks first second; cd second
for n in 1 2 3; do echo $n >> src/nf_log.h; git mv src/xt_mark.h x$n || git mv x$((n - 1)) x$n; git commit -qam $n; done
git checkout -q HEAD~2; git checkout -q main; git gc -q --prune=now; git fsck --strict --full
git status --porcelain; git log --format='%H %T'
"#;

const C_BUILD: &str = r#"
for n in 1 2 3 4 5 6; do printf '#include "n.h"\nint f%s(void) { return N * %s; }\n' $n $n > f$n.c; done
echo '#define N 1' > n.h
printf '#include <stdio.h>\nint f2(void), f6(void);\nint main(void) { printf("%%d\\n", f2() + f6()); }\n' > main.c
printf 'main: main.o lib.a\nlib.a: f1.o f2.o f3.o f4.o f5.o f6.o\n\tar rcs $@ $^\nf2.o f6.o: n.h\n' > Makefile
make -s -j4; ./main; make -q
touch -d '1 minute ago' *; echo '#define N 5' > n.h; make -s -j4; ./main
"#;

/// Two processes add 100 rows each, one transaction at a time.
fn sqlite(journal: &str) -> String {
    format!(
        r#"sqlite3 db 'pragma journal_mode={journal}; create table t(n integer primary key, who, padding)'
        add() {{
            for _ in {{1..100}}; do
                echo "begin immediate; insert into t select count(*), $1, zeroblob(3000) from t; commit;"
            done | sqlite3 -bail -cmd '.timeout 60000' db
        }}
        add 1 & first=$!; add 2; wait $first
        sqlite3 db 'pragma integrity_check; select who, count(*) from t group by who; select max(n) from t'"#
    )
}

fn same_output_as_on_the_origin((site, script): (Site, &str)) {
    let direct = sh(site.scratch.folder("plain"), script);
    assert!(!direct.is_empty());
    let mount = site.mount("");
    assert_eq!(sh(mount.root(), script), direct);
    assert_same_tree(mount.root(), &site.export);
}
cases!(same_output_as_on_the_origin:
    git = (Site::local(), GIT),
    git_over_sshfs = (Site::sshfs(), GIT),
    c_build = (Site::local(), C_BUILD),
    c_build_over_sshfs = (Site::sshfs(), C_BUILD),
    sqlite_journal = (Site::local(), &sqlite("delete")),
    sqlite_wal = (Site::local(), &sqlite("wal")),
    sqlite_journal_over_sshfs = (Site::sshfs(), &sqlite("delete")),
    sqlite_wal_over_sshfs = (Site::sshfs(), &sqlite("wal")),
);

fn a_copied_tree_keeps_everything(copy: &str) {
    let scratch = Scratch::new();
    let source = scratch.folder("source");
    seeded_tree(&source, 60);
    let extras = "echo x > a; ln a d0/b; ln -s a l; mkfifo p; truncate -s 3M sparse; chown 7:8 a
        chmod 4751 a; setfattr -n user.note -v kept a; mkdir -m 555 sealed
        find . -exec touch -h -d @1000000000.5 {} +";
    sh(&source, extras);
    let check =
        "find . -mindepth 1 ! -type d -printf '%p %y %m %U %G %n %s %T@\\n' | sort; getfattr -d a
        test -z \"$(rsync -aHXcni $from/ .)\"";
    agree(|root| sh(root, &format!("from={}\n{copy}\n{check}", source.display())));
}
cases!(a_copied_tree_keeps_everything:
    rsync = "rsync -aHX $from/ .; rsync -aHX --ignore-times $from/ .",
    tar = "tar -C $from --xattrs --posix -cS . | tar --xattrs -xp; tar -c . | tar -C $from -d",
);

#[test]
fn a_running_program_is_not_truncated() {
    use nix::fcntl::{OFlag, open};
    let site = Site::local();
    let mount = site.mount("");
    sh(mount.root(), "cp /bin/sleep .");
    let _running = Process::spawn(std::process::Command::new(mount.at("sleep")).arg("60"));
    let opened =
        open(&mount.at("sleep"), OFlag::O_RDONLY | OFlag::O_TRUNC, nix::sys::stat::Mode::empty());
    assert_eq!(opened.err(), Some(nix::errno::Errno::ETXTBSY));
    assert_bytes(&std::fs::read(site.at("sleep")).unwrap(), &std::fs::read("/bin/sleep").unwrap());
}
