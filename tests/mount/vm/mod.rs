//! Origins that need a kernel of their own. `scripts/test-nfs` runs these inside `scripts/nfs-vm`.

/// [`cases`](crate::support::cases) that a plain run lists as ignored.
macro_rules! in_vm {
    ($check:ident: $($case:ident = $argument:expr),+ $(,)?) => {
        crate::support::cases!($check: $(#[ignore = "needs scripts/test-nfs"] $case = $argument),+);
    };
}

macro_rules! on_both_versions {
    ($($check:ident),+ $(,)?) => {
        $(in_vm!($check: v3 = "3", v4_2 = "4.2");)+
    };
}

mod servers;

mod differential;
mod identity;
mod locks;
mod nfs;
mod rights;
mod site;
mod soak;
mod spellings;
mod submounts;
mod urls;
mod writeback;
