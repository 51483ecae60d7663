//! Turns the list of senders into two enums, so that calls to an algorithm are static.

/// Defines `Sender` and `SenderControl`. Each line of the list has a variant's name, the type that
/// implements [`SenderAlgorithm`](super::SenderAlgorithm), and a field for each parameter.
macro_rules! senders {
    ($($variant:ident($control:ty) $({ $($key:ident: $kind:ty),* })?,)*) => {
        /// A sender algorithm with its parameters, as a policy or a scenario names it.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum Sender {
            $($variant $({ $($key: $kind),* })?,)*
        }

        /// The congestion control of one connection. [`Sender::start`] makes it.
        #[derive(Debug, Clone)]
        pub enum SenderControl {
            $($variant($control),)*
        }

        crate::control::dispatch!(SenderControl: $($variant)*);

        /// This enum's discriminants are the positions in the list.
        enum Position {
            $($variant,)*
        }

        static SPECS: std::sync::LazyLock<Vec<Spec<Traits>>> =
            std::sync::LazyLock::new(|| vec![$(<$control>::spec()),*]);

        impl Sender {
            /// The declarations of all senders.
            pub fn specs() -> std::slice::Iter<'static, Spec<Traits>> {
                SPECS.iter()
            }

            pub fn spec(self) -> &'static Spec<Traits> {
                match self {
                    $(Self::$variant { .. } => &SPECS[Position::$variant as usize],)*
                }
            }

            /// Makes the sender `name`, and asks `value` for each of its parameters. Gives `None` if
            /// the name is unknown, or a value is missing or of the wrong kind.
            pub fn from_values(name: &str, value: impl Fn(&str) -> Option<Value>) -> Option<Self> {
                $(if name == SPECS[Position::$variant as usize].name {
                    return Some(Self::$variant { $($($key: value(stringify!($key))?.get()?),*)? });
                })*
                None
            }

            /// Each parameter's key and value.
            pub fn values(self) -> Vec<(&'static str, Value)> {
                match self {
                    $(Self::$variant { $($($key),*)? } => {
                        vec![$($((stringify!($key), $key.into())),*)?]
                    })*
                }
            }

            /// Makes the congestion control of a new connection.
            pub fn start(self, connection: &Connection) -> SenderControl {
                match self {
                    $(Self::$variant { $($($key),*)? } => {
                        SenderControl::$variant(<$control>::new(($($($key,)*)?), connection))
                    })*
                }
            }
        }
    };
}

pub(super) use senders;
