//! A community that tests can found, join, crash and split, and the marks for traffic.

mod directory;
mod faults;
mod letters;

use nines_gossip::{Application, MemberId, Welcome};

use super::*;

const SECOND: Duration = Duration::from_secs(1);

struct Community {
    net: Network,
    /// What each host starts with.
    setups: Vec<Setup>,
    /// What the clocks on the walls show.
    wall: u64,
}

fn holdings(blobs: std::ops::Range<u32>) -> Holdings {
    let blob = |n: u32| std::array::from_fn(|at| n.to_le_bytes()[at % 4]);
    Holdings::new(blobs.map(|n| (blob(n), Claim::Holds(1))))
}

impl Community {
    fn empty(seed: u64) -> Self {
        let net = Network::new(seed, Links { latency: LATENCY, ..Links::default() }, INTERVAL);
        Self { net, setups: Vec::new(), wall: 1_800_000_000 }
    }

    /// Quick to make at any size, but with nothing on disk to restart from.
    fn converged(seed: u64, members: usize) -> Self {
        let mut this = Self::empty(seed);
        for _ in 0..members {
            let identity = Identity::from_seed(&this.net.rng.random());
            this.new_host(identity);
        }
        for (at, gossip) in Gossip::converged(this.setups.clone()).unwrap().into_iter().enumerate()
        {
            this.net.start(at, gossip);
        }
        this.run(2 * INTERVAL);
        this
    }

    /// Founded by host 0, which the others have joined.
    fn new(seed: u64, members: usize) -> Self {
        let mut this = Self::empty(seed);
        let identity = Identity::from_seed(&this.net.rng.random());
        let founder = this.new_host(identity);
        this.net.start(0, Gossip::found(founder).unwrap());
        for _ in 1..members {
            this.join(0);
        }
        this.run(5 * SECOND);
        this
    }

    fn new_host(&mut self, identity: Identity) -> Setup {
        let at = self.setups.len();
        let record =
            Record { name: format!("m{at}"), addresses: vec![address(at)], ..Record::default() };
        let (holdings, words, seed) =
            (Holdings::default(), Words::default(), self.net.rng.random());
        self.setups.push(Setup { identity, record, holdings, words, interval: INTERVAL, seed });
        self.setups[at].clone()
    }

    /// A new member joins through an admin.
    fn join(&mut self, admin: usize) -> usize {
        let (invite, identity) =
            (self.net.rng.random(), Identity::from_seed(&self.net.rng.random()));
        let application =
            Application::new(&identity, self.at(admin).charter().community(), &invite);
        let wall = self.wall;
        self.call(admin, |gossip, now| gossip.invite(now, &invite, 1, wall + 60, false)).unwrap();
        self.call(admin, |gossip, now| gossip.admit(now, &application, wall)).unwrap();
        self.recover(identity, admin)
    }

    /// A new host with nothing but a key is welcomed by a member.
    fn recover(&mut self, identity: Identity, via: usize) -> usize {
        let welcome = Welcome::decode(&self.at(via).welcome(identity.id())).unwrap();
        let setup = self.new_host(identity);
        self.net.start(self.setups.len() - 1, Gossip::join(setup, welcome).unwrap());
        self.run(SECOND / 4);
        self.setups.len() - 1
    }

    fn kill(&mut self, at: usize) {
        self.net.hosts[at].gossip = None;
    }

    fn stop(&mut self, at: usize) {
        self.net.with(at, Gossip::goodbye);
        self.kill(at);
    }

    fn restart(&mut self, at: usize) {
        let setup = Setup { seed: self.net.rng.random(), ..self.setups[at].clone() };
        let gossip = Gossip::restore(setup, self.net.hosts[at].disk.values()).unwrap();
        self.net.start(at, gossip);
    }

    fn hold(&mut self, at: usize, holdings: Holdings) {
        self.net.with(at, |gossip, now| gossip.set_holdings(now, &holdings));
        self.setups[at].holdings = holdings;
    }

    fn call<T>(&mut self, at: usize, call: impl FnOnce(&mut Gossip, Duration) -> T) -> T {
        self.net.with(at, call).expect("the host runs")
    }

    fn run(&mut self, time: Duration) {
        self.net.run_for(time);
    }

    fn at(&self, at: usize) -> &Gossip {
        self.net.hosts[at].gossip.as_ref().expect("the host runs")
    }

    fn id(&self, at: usize) -> MemberId {
        self.setups[at].identity.id()
    }

    fn saw(&self, at: usize, wanted: &Event) -> usize {
        self.net.hosts[at].events.iter().filter(|(_, event)| event == wanted).count()
    }

    fn take_bytes(&mut self) -> u64 {
        self.net.hosts.iter_mut().map(|host| std::mem::take(&mut host.sent_bytes)).sum()
    }

    /// Whether every running member has every other's own record, and knows who is running.
    fn agrees(&self) -> Result<(), String> {
        let all =
            self.net.hosts.iter().enumerate().filter_map(|(at, h)| Some((at, h.gossip.as_ref()?)));
        let running: Vec<_> =
            all.filter(|(_, g)| g.charter().standing(g.id()).is_member()).collect();
        for (at, gossip) in &running {
            for (other, truth) in &running {
                let state = |g: &Gossip| {
                    g.member(truth.id()).map(|m| (m.online, m.counter, m.record, m.holdings))
                };
                if state(gossip) != state(truth) {
                    return Err(format!(
                        "{at} sees {other} as {:?}, not {:?}",
                        state(gossip),
                        state(truth)
                    ));
                }
                if !gossip.charter().members().eq(truth.charter().members()) {
                    return Err(format!("{at} and {other} disagree on the members"));
                }
            }
            let online = gossip.members().filter(|member| member.online).count();
            if online != running.len() {
                return Err(format!("{at} sees {online} online, not {}", running.len()));
            }
        }
        Ok(())
    }
}

#[test]
fn traffic_stays_within_the_marks() {
    for members in [2, 20, 200] {
        let outcome = Experiment { members, loss: 0.05, seed: 1 }.run(|| ()).unwrap();
        assert!(outcome.spread_seconds.is_some_and(|seconds| seconds < 30.0), "{outcome:?}");
        assert_eq!(outcome.reached, 1.0);
        assert!(outcome.bytes_per_update < 2000.0, "{outcome:?}");
        assert!(outcome.busiest_idle_bytes_per_second < 300.0, "{outcome:?}");
        assert!(outcome.detection_seconds.is_some_and(|seconds| seconds < 120.0), "{outcome:?}");
    }
}

#[test]
fn the_same_seed_gives_the_same_outcome() {
    let run = |seed| Experiment { members: 10, loss: 0.2, seed }.run(|| ()).unwrap();
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}
