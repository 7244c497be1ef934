//! Before the replicas have met, and after a link is lost.

use kcensus_solver::ReplicaSet;

use super::*;

#[test]
fn a_request_before_the_replicas_have_met_is_refused() {
    for rival in Rival::ALL {
        let mut cluster = Cluster::new(rival, &built_in("aws-nh-7"));
        cluster.world.submit(Time(0), NodeId(0), 0, append(0, 0));
        cluster.world.run_until(Time(1)).unwrap();
        assert!(cluster.statuses().all(|status| status.unavailable.is_some()));
        cluster.world.run_until(START).unwrap();
        assert!(cluster.statuses().all(|status| status.unavailable.is_none()));
        assert_eq!(cluster.world.history()[0].outcome, Outcome::NotApplied);
        cluster.world.check_history().unwrap();
    }
}

#[test]
fn a_lost_link_stops_every_node_and_leaves_no_request_waiting() {
    for rival in Rival::ALL {
        let network = Network { down: ReplicaSet::of(NodeId(6)), ..built_in("aws-nh-7") };
        let mut cluster = Cluster::new(rival, &network);
        for number in 0..300 {
            let asks = [append(number % 4, number), Ask::Key(1, Command::Get), Ask::Scan(2)];
            let at = START + Duration::from_millis(5 * u64::from(number));
            let ask = asks[number as usize % 3].clone();
            cluster.world.submit(at, NodeId((number % 7) as u8), number % 2, ask);
        }
        cluster.world.run_until(START + Duration::from_millis(700)).unwrap();
        cluster.world.disconnect(NodeId(0), NodeId(3), Duration::from_millis(10));
        cluster.world.run_until(START + Duration::from_secs(10)).unwrap();
        assert!(cluster.statuses().all(|status| status.unavailable.is_some()), "{rival}");
        assert_eq!(cluster.world.unanswered(), 0, "{rival}");
        assert_eq!(cluster.world.history().last().unwrap().outcome, Outcome::NotApplied);
        cluster.world.check_history().unwrap();
    }
}

#[test]
fn the_runtime_is_told_how_long_the_links_are() {
    let network = Network { down: ReplicaSet::of(NodeId(6)), ..built_in("aws-nh-7") };
    let link_us = |from, to| u64::from(network.link_us(NodeId(from), NodeId(to)).unwrap());
    for rival in Rival::ALL {
        let status = Cluster::new(rival, &network).statuses().next().unwrap();
        assert_eq!(status.round_trips.iter().flatten().count(), 5);
        let round_trip = Duration::from_micros(link_us(0, 3) + link_us(3, 0));
        assert_eq!(status.round_trips[3], Some(round_trip));
    }
}
