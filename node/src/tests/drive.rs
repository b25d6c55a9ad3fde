//! The drive on a long line, where time is counted in round trips.

use std::time::Duration;

use super::community::{Real, content, gather};
use crate::Drive;
use crate::runtime::{Instant, simulation, sleep};

const ROUND_TRIP: Duration = Duration::from_millis(100);

#[test]
fn a_read_at_a_random_place_of_an_open_file_takes_at_most_three_round_trips() {
    simulation::run(async |world| {
        let (mut nodes, bytes) = (gather(6, &[("uptime-hint", "0.95")]).await, content(24 << 20));
        let reader = Real::start(nodes[0].admit(&[("quota", "0")]).await).await;
        nodes[0].publish(&bytes).await;
        sleep(Duration::from_secs(120)).await;
        nodes.remove(0).kill().await;
        sleep(Duration::from_secs(120)).await;
        world.set_line(ROUND_TRIP / 2, 0.0);

        let drive = Drive::new(reader.client.home());
        let only_file = async || {
            for (member, _) in drive.list(b"community").await.unwrap() {
                let folder = [b"community/", &member[..]].concat();
                if let Some((name, _)) = drive.list(&folder).await.unwrap().pop() {
                    return [&folder[..], b"/", &name].concat();
                }
            }
            panic!("nothing is listed");
        };
        let (mut file, mut trips) = (drive.open(&only_file().await).await.unwrap(), Vec::new());
        for at in [17, 5, 22, 9, 13, 2].map(|mib| (mib << 20) + 12_345) {
            let began = Instant::now();
            assert!(file.read(at as u64, 4096).await.unwrap() == bytes[at..at + 4096]);
            trips.push(began.elapsed().div_duration_f64(ROUND_TRIP));
            sleep(Duration::from_secs(1)).await;
        }
        println!("round trips: {trips:.1?}");
        assert!(trips.iter().all(|trips| (1.0..=3.1).contains(trips)), "{trips:?}");
    });
}
