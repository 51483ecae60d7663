//! Turns the list of reactions into their enums and the struct of their constants.

/// Defines `Algorithm`, `Constants` and `Control`. Each line of the list has a variant's name, the
/// type that implements [`ReactionAlgorithm`](super::ReactionAlgorithm), and its new constants.
macro_rules! reactions {
    ($($variant:ident($control:ty) { $($key:ident: $kind:ty),* },)*) => {
        /// The `algorithm` of a profile's `reaction`.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Algorithm {
            $($variant,)*
        }

        /// A reaction with all its parameters. Each algorithm's [`Spec`] describes those it uses.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub struct Constants {
            pub algorithm: Algorithm,
            $($(pub $key: $kind,)*)*
        }

        #[derive(Debug, Clone)]
        enum Control {
            $($variant($control),)*
        }

        crate::control::dispatch!(Control: $($variant)*);

        static SPECS: std::sync::LazyLock<Vec<Spec<Traits>>> =
            std::sync::LazyLock::new(|| vec![$(<$control>::spec()),*]);

        /// The constants as the specs declare them, before any is derived from a link.
        static DECLARED: std::sync::LazyLock<Constants> = std::sync::LazyLock::new(|| Constants {
            algorithm: Algorithm::default(),
            $($($key: declared_default(stringify!($key)),)*)*
        });

        impl Algorithm {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The declarations of all reactions.
            pub fn specs() -> std::slice::Iter<'static, Spec<Traits>> {
                SPECS.iter()
            }

            pub fn spec(self) -> &'static Spec<Traits> {
                &SPECS[self as usize]
            }

            /// The algorithm's default constants on `link`.
            pub fn defaults(self, link: Link) -> Constants {
                match self {
                    $(Self::$variant => Constants { algorithm: self, ..<$control>::defaults(link) },)*
                }
            }
        }

        impl Constants {
            /// The keys of all reactions.
            pub const KEYS: &[&str] = &[$($(stringify!($key),)*)*];

            /// The values, in the order of [`KEYS`](Self::KEYS).
            pub fn values(&self) -> [Value; Self::KEYS.len()] {
                [$($(self.$key.into(),)*)*]
            }

            /// Replaces each constant for whose key `value` gives a value of its kind.
            #[must_use]
            pub fn with(mut self, value: impl Fn(&str) -> Option<Value>) -> Self {
                $($(self.$key = value(stringify!($key)).and_then(Value::get).unwrap_or(self.$key);)*)*
                self
            }
        }

        impl Control {
            fn new(state: RateState) -> Self {
                match state.constants.algorithm {
                    $(Algorithm::$variant => Self::$variant(<$control>::new(state)),)*
                }
            }

            fn state(&self) -> &RateState {
                match self {
                    $(Self::$variant(control) => control.state(),)*
                }
            }

            fn state_mut(&mut self) -> &mut RateState {
                match self {
                    $(Self::$variant(control) => control.state_mut(),)*
                }
            }

            fn recovery(&self) -> (Rate, Phase) {
                match self {
                    $(Self::$variant(control) => control.recovery(),)*
                }
            }
        }
    };
}

pub(super) use reactions;
