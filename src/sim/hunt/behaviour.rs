//! The Byzantine behaviours that a faulty host may have. Each has a file in `adversary`.

macro_rules! behaviours {
    (validators: $($any:ident,)* ; guests only: $($guest:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Behaviour {
            $($any,)*
            $($guest,)*
        }

        impl Behaviour {
            pub const OF_VALIDATORS: &[Self] = &[$(Self::$any,)*];
            pub const OF_GUESTS: &[Self] = &[Self::HeightLiar, $(Self::$guest,)*];
        }
    };
}

// A seed picks by position, so reordering these changes every schedule.
behaviours! {
    validators:
    Amnesiac,
    Censor,
    Corrupter,
    Dripper,
    Dropper,
    EquivocatingProposer,
    EquivocatingVoter,
    FalseAcknowledger,
    FalseJustifier,
    Forger,
    FutureVoter,
    HeightLiar,
    InvalidProposer,
    LateRelay,
    LockBreaker,
    PermanentCrash,
    SlowProposer,
    Splitter,
    TargetedEquivocator,
    Twins,
    Withholder,
    ;
    guests only:
    FrameFiller,
    Leecher,
    Renamer,
}
