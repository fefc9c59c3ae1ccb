//! The files through which a mount and a cleaner talk.
