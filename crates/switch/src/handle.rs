//! The channels between the gRPC server and the forwarding thread, which owns the switch.

use std::sync::{Arc, mpsc};

use nix::sys::eventfd::EventFd;
use quench_dataplane::{Digest, Switch};
use quench_units::Time;
use tokio::sync::oneshot;
use tonic::Status;

/// A control-plane operation. The forwarding thread runs it with the switch's current time.
pub type Job = Box<dyn FnOnce(&mut Switch, Time) + Send>;

/// A packet-in or a digest, on its way from the forwarding thread to the controller.
pub enum SwitchEvent {
    PacketIn(Vec<u8>),
    Digest(Digest),
}

/// Gives other threads access to the switch. Dropping it stops the forwarding thread.
pub struct SwitchHandle {
    jobs: mpsc::Sender<Option<Job>>,
    wakeup: Arc<EventFd>,
    cpu_port: Option<u16>,
}

impl SwitchHandle {
    /// The forwarding thread must wake up on `wakeup`, run the `jobs`, and stop at a `None`.
    pub fn new(
        jobs: mpsc::Sender<Option<Job>>,
        wakeup: Arc<EventFd>,
        cpu_port: Option<u16>,
    ) -> Self {
        Self { jobs, wakeup, cpu_port }
    }

    /// Runs `job` on the forwarding thread, between two frames.
    pub async fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Switch) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        self.call_timed(|switch, _| job(switch)).await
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

    async fn call_timed<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Switch, Time) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let (reply, response) = oneshot::channel();
        self.post(Some(Box::new(move |switch, now| drop(reply.send(job(switch, now))))));
        response.await.map_err(|_| Status::unavailable("the switch has stopped"))?
    }

    fn post(&self, job: Option<Job>) {
        if self.jobs.send(job).is_ok() {
            let _ = self.wakeup.write(1);
        }
    }
}

impl Drop for SwitchHandle {
    fn drop(&mut self) {
        self.post(None);
    }
}
