//! The requests that an earlier process had begun to carry out. The kernel sends them again, and each is
//! given that process's answer, or EIO if there is none.

use super::replies::Address;
use crate::crash_state::{CrashState, Slot};
use crate::error::ErrorCode;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

type Answer = Result<Vec<u8>, ErrorCode>;

#[derive(Default)]
struct Begun {
    /// Keeps the request in the crash state, in case of another crash.
    _slot: Option<Slot>,
    /// With what must be done before it is given a failure.
    address: Option<(Address, Box<dyn FnOnce() + Send>)>,
    answer: Option<Answer>,
}

#[derive(Default)]
pub(super) struct Resent(Mutex<FxHashMap<u64, Begun>>);

impl Resent {
    pub fn expect(&self, requests: &[u64], crash_state: &CrashState) {
        let begun = |request| Begun {
            _slot: crash_state.note_request(request, [0; 2]),
            ..Begun::default()
        };
        self.0.lock().extend(requests.iter().map(|request| (*request, begun(*request))));
    }

    /// Gives the address back if the request is to be carried out.
    pub fn claim(
        &self,
        request: u64,
        address: Address,
        on_failure: impl FnOnce() + Send + 'static,
    ) -> Option<Address> {
        let mut address = Some(address);
        self.update(request, |begun| {
            begun.address = address.take().zip(Some(Box::new(on_failure) as _))
        });
        address
    }

    pub fn answer(&self, request: u64, answer: Answer) {
        self.update(request, |begun| _ = begun.answer.get_or_insert(answer));
    }

    /// No more answers will come.
    pub fn fail_the_rest(&self) {
        let requests: Vec<_> = self.0.lock().keys().copied().collect();
        requests.into_iter().for_each(|request| self.answer(request, Err(ErrorCode::EIO)));
    }

    /// Whether a request waits for its answer.
    pub fn has_waiters(&self) -> bool {
        self.0.lock().values().any(|begun| begun.address.is_some())
    }

    /// Drops the ones that the kernel has not sent again, because their replies had arrived after all.
    pub fn forget_unclaimed(&self) {
        self.0.lock().retain(|_, begun| begun.address.is_some());
    }

    fn update(&self, request: u64, change: impl FnOnce(&mut Begun)) {
        let mut all = self.0.lock();
        let Some(begun) = all.get_mut(&request) else { return };
        change(begun);
        if let Some(answer) = &begun.answer
            && let Some((address, on_failure)) = begun.address.take()
        {
            if answer.is_err() {
                on_failure();
            }
            address.send(answer.as_deref().map_err(|code| *code));
            all.remove(&request);
        }
    }
}
