//! Accounts for a switch's packet memory in cells, and decides what it admits and when it pauses.
//!
//! A lossy packet counts against its egress queue. A lossless one counts against the port and the
//! priority on which it arrived, since that is what a pause can hold back. Either takes reserved
//! space first, and then the pool up to a dynamic threshold (Choudhury and Hahne, "Dynamic Queue
//! Length Thresholds for Shared-Memory Packet Switches"). Beyond that, a lossy packet is dropped, and
//! a lossless one goes into headroom.

use quench_units::buffer::{BufferSettings, PortBuffer};
use quench_units::{Bytes, QueueId, QueueSet};

use super::grow_to;

/// The cells that a queued packet takes, and whose they are.
#[derive(Debug, Clone, Copy, Default)]
pub struct Charge {
    pub cells: u32,
    /// Whether they count against the packet's ingress port, and not against its egress queue.
    pub is_at_ingress: bool,
}

/// The cells that one queue or one ingress priority takes.
#[derive(Debug, Clone, Copy, Default)]
struct Account {
    reserved: u64,
    shared: u64,
    headroom: u64,
    headroom_peak: u64,
}

/// A port's settings, in cells.
#[derive(Debug, Clone, Copy)]
struct Limits {
    /// The numerator and the denominator.
    alpha: [u64; 2],
    limit: u64,
    headroom: u64,
    reserving: QueueSet,
}

impl Limits {
    /// Whether an account may have `shared` cells by taking `more`, if so many of the pool are `free`.
    #[inline]
    fn allows(&self, free: Option<u64>, shared: u64, more: u64) -> bool {
        let (Some(free), [above, below]) = (free, self.alpha) else { return shared <= self.limit };
        more <= free
            && u128::from(shared) * u128::from(below) <= u128::from(free) * u128::from(above)
    }
}

#[derive(Default)]
struct PortMemory {
    /// This is `None` for a port that the settings do not list.
    limits: Option<Limits>,
    ingress: [Account; QueueId::COUNT],
    egress: [Account; QueueId::COUNT],
}

#[derive(Default)]
pub struct Memory {
    cell: u64,
    pool: Option<u64>,
    reserved: u64,
    xon_offset: u64,
    ports: Vec<PortMemory>,
    pool_used: u64,
    used: u64,
    peak: u64,
}

impl Memory {
    /// Changes the settings. Queued packets keep the cells that they have.
    pub fn configure(&mut self, settings: Option<&BufferSettings>) {
        self.ports.iter_mut().for_each(|port| port.limits = None);
        self.cell = settings.map_or(1, |it| it.cell.0);
        let cells = |bytes: Bytes| bytes.0 / self.cell;
        self.pool = settings.and_then(|it| it.pool).map(cells);
        let Some(settings) = settings else { return };
        (self.reserved, self.xon_offset) = (cells(settings.reserved), cells(settings.xon_offset));
        for &PortBuffer { id, alpha, limit, headroom, reserving, .. } in &settings.ports {
            grow_to(&mut self.ports, id.into()).limits = Some(Limits {
                alpha: [alpha.numerator(), alpha.denominator()],
                limit: limit.map_or(u64::MAX, cells),
                headroom: cells(headroom),
                reserving,
            });
        }
    }

    pub fn prefetch(&self, port: u16, queue: QueueId) {
        if let Some(port) = self.ports.get(usize::from(port)) {
            crate::prefetch(&port.limits);
            crate::prefetch(&port.ingress[queue.index()]);
        }
    }

    /// Whether queues share a pool. Their depths are then in cells.
    #[inline]
    pub fn is_shared(&self) -> bool {
        self.pool.is_some()
    }

    #[inline]
    pub fn has_settings(&self, port: u16) -> bool {
        self.ports.get(usize::from(port)).is_some_and(|port| port.limits.is_some())
    }

    #[inline]
    fn free_pool(&self) -> Option<u64> {
        self.pool.map(|pool| pool.saturating_sub(self.pool_used))
    }

    #[inline]
    fn account(&mut self, port: u16, queue: QueueId, is_at_ingress: bool) -> &mut Account {
        let PortMemory { ingress, egress, .. } = grow_to(&mut self.ports, port.into());
        &mut (if is_at_ingress { ingress } else { egress })[queue.index()]
    }

    /// Takes memory for a frame, unless there is none for it. `port` is the egress port, or the
    /// ingress port if the frame `is_at_ingress`.
    #[inline(always)]
    pub fn admit(
        &mut self,
        port: u16,
        queue: QueueId,
        is_at_ingress: bool,
        frame: Bytes,
    ) -> Option<Charge> {
        const UNLISTED: Limits =
            Limits { alpha: [1, 1], limit: u64::MAX, headroom: 0, reserving: QueueSet(0) };
        // A frame is far shorter than 4 GB, and a division of 32 bits is quicker.
        let (cells, pool) =
            (u64::from((frame.0 as u32).div_ceil(self.cell as u32)), self.free_pool());
        let PortMemory { limits, ingress, egress } = grow_to(&mut self.ports, port.into());
        let limits = limits.as_ref().unwrap_or(&UNLISTED);
        let account = &mut (if is_at_ingress { ingress } else { egress })[queue.index()];
        let reserved = if limits.reserving.contains(queue) { self.reserved } else { 0 };
        let in_reserve = cells.min(reserved.saturating_sub(account.reserved));
        let rest = cells - in_reserve;
        let is_capped = !is_at_ingress && account.reserved + account.shared + cells > limits.limit;
        let fits_pool = account.headroom == 0 && limits.allows(pool, account.shared + rest, rest);
        if !is_capped && (rest == 0 || fits_pool) {
            (account.reserved, account.shared) =
                (account.reserved + in_reserve, account.shared + rest);
            self.pool_used += rest;
        } else if is_at_ingress && account.headroom + cells <= limits.headroom {
            account.headroom += cells;
            account.headroom_peak = account.headroom_peak.max(account.headroom);
        } else {
            return None;
        }
        self.used += cells;
        self.peak = self.peak.max(self.used);
        Some(Charge { cells: cells as u32, is_at_ingress })
    }

    /// Gives a frame's cells back, those in headroom first.
    #[inline]
    pub fn release(&mut self, port: u16, queue: QueueId, charge: Charge) {
        let (account, cells) =
            (self.account(port, queue, charge.is_at_ingress), u64::from(charge.cells));
        let headroom = cells.min(account.headroom);
        let shared = (cells - headroom).min(account.shared);
        account.headroom -= headroom;
        account.shared -= shared;
        account.reserved -= cells - headroom - shared;
        (self.pool_used, self.used) = (self.pool_used - shared, self.used - cells);
    }

    /// Whether an ingress priority has passed its threshold.
    #[inline]
    pub fn uses_headroom(&self, port: u16, priority: QueueId) -> bool {
        self.ports[usize::from(port)].ingress[priority.index()].headroom != 0
    }

    /// Whether a paused ingress priority has all its headroom again, and is well below its threshold.
    #[inline]
    pub fn may_resume(&self, port: u16, priority: QueueId) -> bool {
        let PortMemory { limits, ingress, .. } = &self.ports[usize::from(port)];
        let Account { shared, headroom, .. } = ingress[priority.index()];
        let is_low = |limits: Limits| {
            shared == 0 || limits.allows(self.free_pool(), shared + self.xon_offset, 0)
        };
        limits.is_none_or(|limits| headroom == 0 && is_low(limits))
    }

    /// Gives the memory in use, and its peak.
    pub fn usage(&self) -> [Bytes; 2] {
        [self.used, self.peak].map(|cells| Bytes(cells * self.cell))
    }

    /// Gives the headroom that an ingress priority takes, and its peak.
    pub fn headroom_usage(&self, port: u16, priority: QueueId) -> [Bytes; 2] {
        let account = self.ports.get(usize::from(port)).map(|it| it.ingress[priority.index()]);
        let Account { headroom, headroom_peak, .. } = account.unwrap_or_default();
        [headroom, headroom_peak].map(|cells| Bytes(cells * self.cell))
    }
}
