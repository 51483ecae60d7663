//! Turns the list of mechanisms into the two structs that hold one of each.

/// Defines `Configs` and `Settings`, with a field for each mechanism. Each of their methods calls
/// the [`Mechanism`](crate::Mechanism) method of the same name on every field that is set.
macro_rules! mechanisms {
    ($($field:ident: $config:ty,)*) => {
        /// The mechanisms of a profile, as the policy file writes them.
        #[derive(Debug, Clone, Default, Serialize)]
        pub struct Configs {
            $(#[serde(skip_serializing_if = "Option::is_none")] pub $field: Option<$config>,)*
        }

        /// The mechanisms of a class, resolved for one port.
        #[derive(Debug, Clone, Copy, Default, PartialEq)]
        pub struct Settings {
            $(pub $field: Option<<$config as Mechanism>::Settings>,)*
        }

        /// The controls of all mechanisms.
        pub fn all_controls() -> impl Iterator<Item = &'static Control> {
            [$(<$config>::CONTROLS),*].into_iter().flatten()
        }

        impl Configs {
            /// The keys of a profile that belong to mechanisms.
            pub const KEYS: &'static [&'static str] = &[$(<$config>::KEY),*];

            /// The key of each mechanism in a profile, with its schema.
            pub fn schemas() -> quench_yaml::schema::Definitions {
                vec![$((<$config>::KEY, <$config>::schema())),*]
            }

            pub fn read(profile: &quench_yaml::document::Fields<'_>) -> Self {
                $(if let Some((other, reason)) = <$config>::EXCLUDED_BY
                    && profile.get(other).is_some()
                {
                    profile.forbid(&[<$config>::KEY], reason);
                })*
                Self { $($field: profile.read(<$config>::KEY, <$config>::read),)* }
            }

            pub fn is_empty(&self) -> bool {
                true $(&& self.$field.is_none())*
            }

            pub fn resolve(&self, port: EgressPort<'_>) -> Settings {
                Settings { $($field: self.$field.as_ref().map(|config| config.resolve(port)),)* }
            }

            /// The mechanisms that every program applies, ECN and QCN, come before the optional ones.
            pub fn describe(&self, settings: &Settings, depth: FormatDepth<'_>) -> KeyValues {
                let mut lines = [Vec::new(), Vec::new()];
                $(if let (Some(config), Some(settings)) = (&self.$field, settings.$field) {
                    let is_optional = <$config>::CONTROLS.iter().all(|it| it.uses_bit.is_some());
                    lines[usize::from(is_optional)].extend(config.describe(settings, depth));
                })*
                lines.concat()
            }
        }

        impl ClassContext<'_> {
            pub fn validate(&self) -> Vec<Problem> {
                let mut problems = Vec::new();
                $(if let (Some(config), Some(it)) = (&self.configs.$field, self.settings.$field) {
                    problems.extend(config.validate(it, self));
                })*
                problems
            }

            pub fn validate_controls(&self) -> Vec<Problem> {
                let mut problems = Vec::new();
                $(if let (Some(config), Some(it)) = (&self.configs.$field, self.settings.$field) {
                    problems.extend(config.validate_controls(it, self));
                })*
                problems
            }
        }

        impl Settings {
            /// Whether the class gets plain tail drop.
            pub fn is_empty(&self) -> bool {
                true $(&& self.$field.is_none())*
            }

            pub fn marks(&self) -> bool {
                false $(|| (<$config>::MARKS && self.$field.is_some()))*
            }

            /// Gives the key of a mechanism that cannot work on a port with several queues.
            pub fn needs_whole_link(&self) -> Option<&'static str> {
                None$(.or(self.$field.filter(|_| <$config>::NEEDS_WHOLE_LINK).map(|_| <$config>::KEY)))*
            }

            pub fn conflict(&self, other: &Self) -> Option<&'static str> {
                None$(.or_else(|| <$config>::conflict(self.$field?, other.$field?)))*
            }

            pub fn controls(&self) -> impl Iterator<Item = &'static Control> + use<> {
                [$(self.$field.map_or(&[][..], <$config>::controls)),*].into_iter().flatten()
            }

            pub fn actions(&self, link: Link) -> Vec<(&'static Control, Action)> {
                let mut actions = Vec::new();
                $(if let Some(settings) = self.$field {
                    actions.extend(<$config>::actions(settings, link));
                })*
                actions
            }

            pub fn queue_ranges(&self) -> impl Iterator<Item = RangeInclusive<Packets>> + use<> {
                [$(self.$field.and_then(<$config>::queue_range)),*].into_iter().flatten()
            }
        }

        impl Serialize for Settings {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let mut class = serializer.serialize_map(None)?;
                $(if let Some(settings) = self.$field {
                    <$config>::serialize_settings(settings, &mut class)?;
                })*
                class.end()
            }
        }
    };
}

pub(crate) use mechanisms;
