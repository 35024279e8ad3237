//! The Byzantine behaviours that a faulty host may have. Each has a file in `adversary`.

macro_rules! behaviours {
    ($($name:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Behaviour {
            $($name,)*
        }

        impl Behaviour {
            pub const ALL: &[Self] = &[$(Self::$name,)*];
        }
    };
}

// A seed picks by position, so reordering these changes every schedule.
behaviours! {
    Amnesiac,
    Corrupter,
    PermanentCrash,
    Dripper,
    Dropper,
    EquivocatingProposer,
    EquivocatingVoter,
    FalseAcknowledger,
    Forger,
    HeightLiar,
    InvalidProposer,
    LockBreaker,
    FutureVoter,
    Censor,
    Twins,
    Withholder,
}
