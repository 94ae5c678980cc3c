//! Log vdevs that come, go, and are lost with the power.

use super::plan::Vdev;
use super::{Plan, Scenario, Stop, World, run};
use crate::pool::api::{Class, Command, ImportOptions, RemovalCommand, VdevCommand};

#[derive(Default)]
struct Logs;

impl Scenario for Logs {
    fn plan(&self, plan: &mut Plan, _: &mut fastrand::Rng) {
        plan.vdevs = vec![Vdev::plain(Class::Normal, 1), Vdev::plain(Class::Log, 1)];
        (plan.own_share, plan.lives) = (0.2, plan.lives.min(15));
    }

    async fn operate(&self, world: &World) {
        let mut logs = world.status().await.vdevs;
        logs.retain(|vdev| vdev.class == Class::Log);
        let command = match (world.number(..4), world.pick(&logs)) {
            (0, Some(_)) => return world.catalog.borrow_mut().may_lose_logs = true,
            (1, Some(log)) => Command::Removal(RemovalCommand::Start {
                vdevs: vec![log.guid.to_string()],
                force: false,
                dry_run: false,
                rate: None,
            }),
            _ if logs.len() < 2 => Command::Vdev(VdevCommand::Add {
                vdevs: vec![
                    Vdev::plain(Class::Log, world.scaled(2) as usize).build(&world.machine),
                ],
                properties: Vec::new(),
                force: false,
                dry_run: false,
            }),
            _ => return,
        };
        world.execute(command).await.expect("a log can always be added or removed");
    }

    fn stopped(&self, world: &World, _: Stop, options: &mut ImportOptions) {
        let logs = &world.machine.drives()[1..];
        if std::mem::take(&mut world.catalog.borrow_mut().may_lose_logs) {
            for (path, drive) in logs.iter().filter(|_| world.chance(0.7)) {
                log::info!("{} is lost", path.display());
                drive.unplug();
            }
        }
        options.allow_missing_log = logs.iter().any(|(_, drive)| !drive.is_plugged());
    }

    fn suits_zdb(&self, world: &World) -> bool {
        world.machine.drives().iter().all(|(_, drive)| drive.is_plugged())
    }
}

#[test]
fn logs_come_and_go() {
    run::<Logs>(300);
}
