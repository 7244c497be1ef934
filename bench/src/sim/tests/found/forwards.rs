//! Commands on their way to a term's leader.

use std::time::Duration;

use kcensus_engine::protocol::NodeId;

use crate::check::Command;
use crate::sim::Ask;
use crate::sim::tests::script::{Script, append, value};

/// Two parts that left in one turn shared a number, so the leader saw no gap when the second was lost.
/// Its client then got the reply to the next command, which ran twice.
#[test]
fn a_link_that_breaks_between_two_parts_of_one_turn_loses_neither() {
    let long = "A".repeat(100);
    for cut_after_us in (10_000..30_000).step_by(1_000) {
        let mut script = Script::new(3, |it| it.settings.batch_bytes = long.len());
        script.send(0, Command::Del);
        script.wait(11);
        script.send(1, Command::Del);
        script.pause(1, 5_200);
        for _ in 0..1_000 {
            script.send(0, Command::Del);
            script.wait(5);
        }
        script.wait(190);
        [&long, "B"]
            .into_iter()
            .for_each(|text| script.submit(1, 9_000, Ask::Key(0, append(text))));
        script.0.world.network.jitter_percent = 200;
        script.0.run_for(Duration::from_micros(10_000 + cut_after_us)).unwrap();
        script.0.world.network.jitter_percent = 0;
        script.0.world.network.drop_in_flight(NodeId(1), NodeId(0));
        script.cut(0, 1);
        script.mend(0, 1);
        script.wait(60);
        let last = script.send_in(9_000, 1, append("C"));
        assert_eq!(script.failures(last - 2..=last), 0);
        assert_eq!(script.call(2, Command::Get), value(&format!("{long}BC")));
        script.finish();
    }
}
