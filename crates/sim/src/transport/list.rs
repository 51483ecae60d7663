//! Turns the list of transports into an enum for each half, so that calls to a transport are static.

/// Each line of the list names a struct that implements [`Transport`](super::Transport). The struct
/// has the name and the fields of a variant of the scenario's `Transport`.
macro_rules! transports {
    ($($module:ident::$name:ident { $($key:ident),* },)*) => {
        /// The IP protocol number of a flow of this `kind`, and its well-known port if it has one.
        pub fn protocol_and_port(kind: Kind) -> (u8, Option<u16>) {
            match kind {
                $(Kind::$name { .. } => ($module::$name::PROTOCOL, $module::$name::PORT),)*
            }
        }

        /// The congestion control that a flow of this `kind` runs under `policy`.
        pub fn algorithm(kind: Kind, policy: HostPolicy) -> Option<Algorithm> {
            match kind {
                $(Kind::$name { $($key),* } => $module::$name { $($key),* }.algorithm(policy),)*
            }
        }

        pub fn open(kind: Kind, flow: &Flow<'_>) -> Halves {
            match kind {
                $(Kind::$name { $($key),* } => {
                    open_as(&$module::$name { $($key),* }, flow, AnySender::$name, AnyReceiver::$name)
                })*
            }
        }

        #[allow(clippy::large_enum_variant, reason = "the owner of a half boxes it")]
        pub enum AnySender {
            $($name(<$module::$name as Transport>::Sender),)*
        }

        #[allow(clippy::large_enum_variant, reason = "the owner of a half boxes it")]
        pub enum AnyReceiver {
            $($name(<$module::$name as Transport>::Receiver),)*
        }

        impl SendHalf for AnySender {
            fn send(&mut self, reactions: &Reactions, now: Time) -> Option<Frame> {
                match self { $(Self::$name(half) => half.send(reactions, now),)* }
            }

            fn on_transmitted(&mut self, now: Time) {
                match self { $(Self::$name(half) => half.on_transmitted(now),)* }
            }

            fn on_ack(&mut self, frame: &Frame, reactions: &Reactions, now: Time) {
                match self { $(Self::$name(half) => half.on_ack(frame, reactions, now),)* }
            }

            fn on_time(&mut self, now: Time) {
                match self { $(Self::$name(half) => half.on_time(now),)* }
            }

            fn deadline(&self, has_room: bool) -> Option<Time> {
                match self { $(Self::$name(half) => half.deadline(has_room),)* }
            }

            fn set_algorithm(&mut self, algorithm: Option<Algorithm>) {
                match self { $(Self::$name(half) => half.set_algorithm(algorithm),)* }
            }

            fn release(&mut self, segments: u64) {
                match self { $(Self::$name(half) => half.release(segments),)* }
            }

            fn prefetch(&self) {
                match self { $(Self::$name(half) => half.prefetch(),)* }
            }

            fn control_state(&self, now: Time) -> ControlState {
                match self { $(Self::$name(half) => half.control_state(now),)* }
            }

            fn losses(&self) -> Losses {
                match self { $(Self::$name(half) => half.losses(),)* }
            }

            fn is_done(&self) -> bool {
                match self { $(Self::$name(half) => half.is_done(),)* }
            }
        }

        impl ReceiveHalf for AnyReceiver {
            fn on_data(&mut self, frame: &Frame, reactions: &Reactions, now: Time) -> [Option<Frame>; 2] {
                match self { $(Self::$name(half) => half.on_data(frame, reactions, now),)* }
            }

            fn on_time(&mut self, now: Time) -> Option<Frame> {
                match self { $(Self::$name(half) => half.on_time(now),)* }
            }

            fn deadline(&self) -> Option<Time> {
                match self { $(Self::$name(half) => half.deadline(),)* }
            }

            fn received(&self) -> Bytes {
                match self { $(Self::$name(half) => half.received(),)* }
            }
        }
    };
}

pub(super) use transports;
