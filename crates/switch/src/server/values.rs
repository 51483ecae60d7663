//! Converts numbers, counter data and meter settings to and from their P4Runtime messages.

use num_bigint::BigUint;
use p4runtime_proto::v1::{CounterData, Entity, MeterConfig, entity};
use quench_dataplane::{Meter, TokenBucket};
use tonic::Status;

const MAX_ENTITIES: usize = 1 << 21;

/// Collects the entities that a read returns, up to a limit.
#[derive(Default)]
pub struct ReadResults(pub Vec<Entity>);

impl ReadResults {
    pub fn push(&mut self, entity: entity::Entity) -> Result<(), Status> {
        if self.0.len() == MAX_ENTITIES {
            return Err(Status::resource_exhausted(
                "a read gives at most 2^21 entities; ask for less",
            ));
        }
        self.0.push(entity.into());
        Ok(())
    }
}

/// Decodes a bytestring of at most `bits` bits (P4Runtime specification, section 8.4).
pub fn number(bytes: &[u8], name: &str, bits: u32) -> Result<BigUint, Status> {
    let value = Some(BigUint::from_bytes_be(bytes)).filter(|_| !bytes.is_empty());
    let value = value.filter(|value| value.bits() <= bits.into());
    value.ok_or_else(|| Status::out_of_range(format!("`{name}` has {bits} bits")))
}

/// Decodes one value for each id, name and width in `wanted`. `given` must hold no other values.
pub fn numbers<'a>(
    wanted: impl ExactSizeIterator<Item = (u32, &'a str, u32)>,
    given: &[(u32, &[u8])],
) -> Result<Vec<BigUint>, Status> {
    if given.len() != wanted.len() {
        let cause = format!("{} values are given, and {} are needed", given.len(), wanted.len());
        return Err(Status::invalid_argument(cause));
    }
    let value = |(id, name, bits)| {
        let found = given.iter().find(|(given, _)| *given == id);
        let missing = || Status::invalid_argument(format!("`{name}` is missing"));
        number(found.ok_or_else(missing)?.1, name, bits)
    };
    wanted.map(value).collect()
}

/// Fields that are concatenated to one number, the first one highest. Each has its id, its name and
/// its width.
pub struct PackedFields(pub Vec<(u32, String, u32)>);

impl PackedFields {
    pub fn bits(&self) -> u64 {
        self.0.iter().map(|(.., bits)| u64::from(*bits)).sum()
    }

    /// Concatenates the `given` values, which must be one for each field's id.
    pub fn join(&self, given: &[(u32, &[u8])]) -> Result<BigUint, Status> {
        let values = numbers(self.0.iter().map(|(id, name, bits)| (*id, &**name, *bits)), given)?;
        let fields = self.0.iter().zip(values);
        Ok(fields.fold(BigUint::ZERO, |high, ((.., bits), value)| high << bits | value))
    }

    /// Returns the id and the bytestring of each field in `joined`.
    pub fn split(&self, joined: &BigUint) -> impl Iterator<Item = (u32, Vec<u8>)> {
        let mut left = self.bits();
        self.0.iter().map(move |&(id, _, bits)| {
            left -= u64::from(bits);
            let mask = (BigUint::from(1u8) << bits) - 1u8;
            (id, (joined >> left & mask).to_bytes_be())
        })
    }
}

pub fn count(data: CounterData) -> [u64; 2] {
    [data.packet_count as u64, data.byte_count as u64]
}

pub fn counter_data([packets, bytes]: [u64; 2]) -> CounterData {
    CounterData { packet_count: packets as i64, byte_count: bytes as i64 }
}

/// Creates a meter. Without a configuration there is none, and every packet is green.
pub fn meter(config: Option<MeterConfig>) -> Result<Option<Box<Meter>>, Status> {
    let Some(MeterConfig { cir, cburst, pir, pburst }) = config else { return Ok(None) };
    if cir.min(cburst).min(pburst) < 0 || pir < cir {
        return Err(Status::invalid_argument(
            "a meter needs 0 <= cir <= pir, and no negative burst",
        ));
    }
    let bucket =
        |rate: i64, burst: i64| TokenBucket { per_second: rate as u64, burst: burst as u64 };
    Ok(Some(Box::new(Meter::new([bucket(cir, cburst), bucket(pir, pburst)]))))
}

pub fn meter_config(meter: Option<&Meter>) -> Option<MeterConfig> {
    let [(cir, cburst), (pir, pburst)] =
        meter?.buckets().map(|one| (one.per_second as i64, one.burst as i64));
    Some(MeterConfig { cir, cburst, pir, pburst })
}
