//! The channels between the gRPC server and the forwarding thread, which owns the switch.

use std::sync::{Arc, mpsc};

use nix::sys::eventfd::EventFd;
use quench_dataplane::{Digest, Switch};
use quench_linux::PacketSocket;
use quench_units::Time;
use tokio::sync::oneshot;
use tonic::Status;

/// A control-plane operation. The forwarding thread runs it with the switch's current time.
pub type Job = Box<dyn FnOnce(&mut Switch, Time) + Send>;

/// The interface of a port, with its open socket.
pub struct Attachment {
    pub interface: String,
    pub socket: PacketSocket,
}

/// What other threads ask of the forwarding thread.
pub enum Command {
    Run(Job),
    /// Replaces the interface of a port.
    Attach(u16, Option<Attachment>),
    Stop,
}

/// A packet-in or a digest, on its way from the forwarding thread to the controller.
pub enum SwitchEvent {
    PacketIn(Vec<u8>),
    Digest(Digest),
}

/// Gives other threads access to the switch. Dropping it stops the forwarding thread.
pub struct SwitchHandle {
    commands: mpsc::Sender<Command>,
    wakeup: Arc<EventFd>,
    cpu_port: Option<u16>,
}

impl SwitchHandle {
    /// The forwarding thread must wake up on `wakeup`, and carry out the `commands` in order.
    pub fn new(
        commands: mpsc::Sender<Command>,
        wakeup: Arc<EventFd>,
        cpu_port: Option<u16>,
    ) -> Self {
        Self { commands, wakeup, cpu_port }
    }

    /// Runs `job` on the forwarding thread, between two frames.
    pub async fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Switch) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        self.call_timed(|switch, _| job(switch)).await
    }

    /// Gives a port an interface, or none. Later calls find it done.
    pub fn attach(&self, port: u16, attachment: Option<Attachment>) {
        self.post(Command::Attach(port, attachment));
    }

    pub fn set_port_up(&self, port: u16, is_up: bool) {
        self.post(Command::Run(Box::new(move |switch, _| switch.set_port_up(port, is_up))));
    }

    /// Injects a frame at the CPU port.
    pub async fn inject(&self, frame: Vec<u8>) -> Result<(), Status> {
        let missing = || Status::failed_precondition("start the switch with --cpu-port");
        let port = self.cpu_port.ok_or_else(missing)?;
        let receive = move |switch: &mut Switch, now| {
            switch.receive(port, &frame, now);
            Ok(())
        };
        self.call_timed(receive).await
    }

    /// Like [`call`](Self::call), and gives the job the switch's time.
    pub async fn call_timed<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Switch, Time) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let (reply, response) = oneshot::channel();
        self.post(Command::Run(Box::new(move |switch, now| drop(reply.send(job(switch, now))))));
        response.await.map_err(|_| Status::unavailable("the switch has stopped"))?
    }

    fn post(&self, command: Command) {
        if self.commands.send(command).is_ok() {
            let _ = self.wakeup.write(1);
        }
    }
}

impl Drop for SwitchHandle {
    fn drop(&mut self) {
        self.post(Command::Stop);
    }
}
