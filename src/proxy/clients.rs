//! The connected clients, and how to get a word to each.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ring::rand::{SecureRandom, SystemRandom};
use tokio::sync::{mpsc, oneshot};

const FREE_FAILURES: u32 = 3;
const FIRST_DELAY: Duration = Duration::from_millis(100);
const LONGEST_DELAY: Duration = Duration::from_secs(5);
const FAILURES_FORGOTTEN_AFTER: Duration = Duration::from_secs(300);

pub enum Signal {
    /// The sender is dropped once the server has the request.
    Cancel(oneshot::Sender<()>),
    /// The policy has changed, and the login may be gone.
    Reloaded,
    Shutdown,
}

pub struct Clients {
    connected: Mutex<HashMap<u32, (u32, mpsc::Sender<Signal>)>>,
    failures: quick_cache::sync::Cache<(IpAddr, String), (u32, Instant)>,
}

impl Default for Clients {
    fn default() -> Self {
        Self { connected: Mutex::default(), failures: quick_cache::sync::Cache::new(10_000) }
    }
}

/// A client's entry, which goes when this is dropped.
pub struct Registration<'a> {
    clients: &'a Clients,
    pub id: u32,
    pub secret: u32,
    pub signals: mpsc::Receiver<Signal>,
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.clients.connected().remove(&self.id);
    }
}

pub fn random<const N: usize>() -> std::io::Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map(|()| bytes)
        .map_err(|_| std::io::Error::other("the system has no randomness"))
}

impl Clients {
    fn connected(&self) -> MutexGuard<'_, HashMap<u32, (u32, mpsc::Sender<Signal>)>> {
        self.connected.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// None if `limit` clients are connected already.
    pub fn register(&self, limit: usize) -> std::io::Result<Option<Registration<'_>>> {
        let (sender, signals) = mpsc::channel(8);
        loop {
            // Drivers read the id as a positive process id.
            let (id, secret) = (u32::from_be_bytes(random()?) >> 1, u32::from_be_bytes(random()?));
            let mut connected = self.connected();
            if connected.len() >= limit {
                return Ok(None);
            } else if let std::collections::hash_map::Entry::Vacant(free) = connected.entry(id) {
                free.insert((secret, sender));
                return Ok(Some(Registration { clients: self, id, secret, signals }));
            }
        }
    }

    /// The client's own task sends the request on, so that its server connection cannot change hands meanwhile.
    /// False if there is no such client here.
    pub async fn cancel(&self, id: u32, secret: u32) -> bool {
        let (done, delivered) = oneshot::channel();
        let client = self.connected().get(&id).filter(|(own, _)| *own == secret).map(|(_, it)| it.clone());
        if client.as_ref().is_some_and(|it| it.try_send(Signal::Cancel(done)).is_ok()) {
            let _ = delivered.await;
        }
        client.is_some()
    }

    pub fn count(&self) -> usize {
        self.connected().len()
    }

    pub fn tell_all(&self, signal: impl Fn() -> Signal) {
        self.connected().values().for_each(|(_, client)| drop(client.try_send(signal())));
    }

    /// How long to hold back the answer to a login. It is the same for a right password and a wrong one.
    pub fn login_delay(&self, address: IpAddr, user: &str) -> Duration {
        let recent =
            self.failures.get(&(address, user.to_owned())).filter(|(_, at)| at.elapsed() < FAILURES_FORGOTTEN_AFTER);
        let excess = recent.and_then(|(count, _)| count.checked_sub(FREE_FAILURES));
        excess.map_or(Duration::ZERO, |it| FIRST_DELAY.saturating_mul(1 << it.min(10)).min(LONGEST_DELAY))
    }

    pub fn note_login(&self, address: IpAddr, user: &str, succeeded: bool) {
        let key = (address, user.to_owned());
        let earlier = self.failures.remove(&key).filter(|(_, (_, at))| at.elapsed() < FAILURES_FORGOTTEN_AFTER);
        if !succeeded {
            self.failures.insert(key, (earlier.map_or(1, |(_, (count, _))| count.saturating_add(1)), Instant::now()));
        }
    }
}
