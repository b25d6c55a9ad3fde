//! Tests of one or two members. Whole communities are tested in the simulator.

mod charter;
mod formats;
mod limits;
mod mailbox;

use std::time::Duration;

use crate::*;

const NOW: Duration = Duration::ZERO;

fn identity(n: u8) -> Identity {
    Identity::from_seed(&[n; 32])
}

fn setup(n: u8) -> Setup {
    let addresses = vec![format!("host-{n}.example:4999")];
    Setup {
        identity: identity(n),
        record: Record { name: format!("m{n}"), addresses, quota: 1 << 30, ..Record::default() },
        holdings: nines_index::Holdings::new([([n; 32], nines_index::Claim::Hoards)]),
        words: Default::default(),
        interval: Duration::from_secs(30),
        seed: [n; 32],
    }
}

fn application(n: u8, to: &Gossip, invite: u8) -> Application {
    Application::new(&identity(n), to.charter().community(), &[invite; 16])
}

/// Member `n` joins by an invite of `admin`'s, whose seed is `n` too.
fn join(admin: &mut Gossip, n: u8, as_admin: bool) -> Gossip {
    admin.invite(NOW, &[n; 16], 1, 100, as_admin).unwrap();
    admin.admit(NOW, &application(n, admin, n), 0).unwrap();
    Gossip::join(setup(n), Welcome::decode(&admin.welcome(identity(n).id())).unwrap()).unwrap()
}

fn drain(gossip: &mut Gossip) -> Vec<Output> {
    std::iter::from_fn(|| gossip.poll()).collect()
}

/// Passes messages between two members until both are quiet. Returns all that they put out.
fn converse(a: &mut Gossip, b: &mut Gossip, now: Duration) -> Vec<Output> {
    let mut all = Vec::new();
    for turn in 0..20 {
        let (from, to) = if turn % 2 == 0 { (&mut *a, &mut *b) } else { (&mut *b, &mut *a) };
        from.tick(now + turn * Duration::from_millis(50));
        for output in drain(from) {
            if let Output::Send { to: member, bytes } = &output
                && *member == to.id()
            {
                to.handle(now, from.id(), bytes).unwrap();
            }
            all.push(output);
        }
    }
    all
}
