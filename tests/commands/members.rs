//! Vdevs that grow, join and leave.

use std::process::Command;
use std::time::Duration;

use crate::machine::Machine;

fn size(machine: &Machine, pool: &str) -> u64 {
    machine.ok(&format!("pool get -Hp -o value size {pool}")).trim().parse().unwrap()
}

#[test]
fn a_vdev_grows_when_all_its_members_have() {
    for (layout, members) in [("", "a"), ("mirror ", "a b"), ("raidz ", "a b")] {
        let Some(machine) = Machine::new(64, members) else { return };
        machine.ok(&format!("pool create grows {layout}./{}", members.replace(' ', " ./")));
        machine.ok("vol create -s -V 1G -o compression=off grows/v");
        machine.io("grows/v", "write -P 1 0 4M");
        let before = size(&machine, "grows");
        for member in members.split(' ') {
            machine.grow(member, 320);
            assert_eq!(size(&machine, "grows"), before);
            machine.ok(&format!("pool online -e grows {member}"));
        }
        assert!(size(&machine, "grows") >= before + (256 << 20));
        // More than the old members could hold.
        machine.io("grows/v", "write -P 2 4M 32M; write -P 2 36M 32M");
        machine.judge("grows");
        machine.io("grows/v", "read -P 1 0 4M; read -P 2 4M 32M; read -P 2 36M 32M");
        // Only the labels at the new end are left.
        machine.ok("pool export grows");
        members.split(' ').for_each(|member| machine.zero(member, 0..512 << 10));
        machine.ok("pool import -d . grows");
    }
}

#[test]
fn autoexpand_takes_up_growth_that_came_while_exported() {
    let Some(machine) = Machine::new(64, "a") else { return };
    machine.ok("pool create -o autoexpand=on grows ./a");
    let before = size(&machine, "grows");
    machine.ok("pool export grows");
    machine.grow("a", 128);
    machine.ok("pool import -d . grows");
    machine.ok("pool sync grows");
    assert_eq!(size(&machine, "grows"), before + (64 << 20));
    machine.judge("grows");
}

#[test]
fn a_vdev_of_another_ashift_needs_force_and_can_leave_again() {
    let Some(machine) = Machine::new(128, "a b") else { return };
    machine.ok("pool create -o ashift=12 mixed ./a");
    machine.refused("pool add -o ashift=9 mixed ./b", "the pool has 12 and the new vdev 9");
    machine.ok("pool add -f -o ashift=9 mixed ./b");
    machine.ok("vol create -s -V 16M -o compression=off mixed/v");
    machine.io("mixed/v", "write -P 3 0 16M");
    machine.ok("vol snapshot mixed/v@pin");
    machine.refused("pool remove -w mixed b", "mixed/v@pin");
    machine.ok("vol destroy mixed/v@pin");
    machine.ok("pool remove -w mixed b");
    machine.disk("b", 0);
    machine.judge("mixed");
    machine.io("mixed/v", "read -P 3 0 16M");
}

#[test]
fn a_large_vdev_leaves_a_small_pool_once_its_data_fits() {
    let Some(machine) = Machine::new(64, "small") else { return };
    machine.disk("large", 8192);
    machine.ok("pool create tight ./small ./large");
    machine.ok("vol create -s -V 64M -o compression=off tight/v");
    machine.io("tight/v", "write -P 4 0 32M; write -P 4 32M 32M");
    machine.ok("pool sync tight");
    machine.refused("pool remove tight large", "has to move, and the other vdevs have room for");
    machine.io("tight/v", "discard 4M 60M");
    machine.ok("vol create -V 64M tight/thick");
    machine.refused("pool remove tight large", "reservations promise");
    machine.ok("vol destroy tight/thick");
    machine.refused("pool remove tight small large", "no vdev of the normal class would be left");
    machine.ok("pool checkpoint tight");
    machine.refused("pool remove tight large", "checkpoint");
    machine.ok("pool checkpoint -d -w tight");

    let before = size(&machine, "tight");
    let estimate = machine.ok("pool remove -n tight large");
    assert!(estimate.contains("Data that will be copied from"), "{estimate}");
    assert!(estimate.contains("Memory that will be used after removing"), "{estimate}");
    assert_eq!(size(&machine, "tight"), before);
    machine.ok("pool remove -w tight large");
    machine.disk("large", 0);
    machine.judge("tight");
    machine.io("tight/v", "read -P 4 0 4M");
}

#[test]
fn remapped_blocks_are_scrubbed_and_resilvered() {
    let Some(machine) = Machine::new(128, "a b new") else { return };
    machine.ok("pool create mapped ./a");
    machine.ok("vol create -s -V 8M -o compression=off mapped/v");
    machine.io("mapped/v", "write -P 5 0 8M");
    machine.ok("vol snapshot mapped/v@old");
    machine.ok("pool add mapped ./b");
    machine.ok("pool remove -w mapped a");
    machine.ok("pool attach -w mapped b ./new");
    machine.ok("pool detach mapped b");
    ["a", "b"].into_iter().for_each(|member| machine.disk(member, 0));
    machine.ok("pool scrub -w mapped");
    assert!(machine.ok("pool status mapped").contains("with 0 errors"));
    machine.judge("mapped");
    machine.io("mapped/v", "read -P 5 0 8M");
}

/// A small file system for the members, unmounted when dropped.
struct Host(std::path::PathBuf);

impl Host {
    fn mount(&self, options: &str) -> bool {
        let mount = Command::new("mount")
            .args(["-t", "tmpfs", "-o", options, "none"])
            .arg(&self.0)
            .output();
        mount.is_ok_and(|output| output.status.success())
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("-l").arg(&self.0).output();
    }
}

#[test]
fn a_full_host_is_named_and_the_pool_resumes_once_it_has_room() {
    let Some(machine) = Machine::new(64, "unused") else { return };
    let host = Host(machine.path(""));
    if !host.mount("size=24M") {
        return eprintln!("SKIPPED: this test needs the right to mount");
    }
    machine.disk("a", 256);
    machine.ok("pool create cramped ./a");
    machine.ok("vol create -s -V 64M -o compression=off cramped/v");
    machine.io("cramped/v", "write -P 1 0 8M");
    let status = std::thread::scope(|scope| {
        let writer = scope.spawn(|| machine.io("cramped/v", "write -P 2 8M 32M"));
        let mut status = String::new();
        while !writer.is_finished() {
            std::thread::sleep(Duration::from_millis(100));
            status = machine.ok("pool status cramped");
            if status.contains("SUSPENDED") {
                // The engine publishes its remarks once a second.
                std::thread::sleep(Duration::from_secs(2));
                status = machine.ok("pool status cramped");
                break;
            }
        }
        assert!(host.mount("remount,size=200M"));
        machine.ok("pool clear cramped");
        status
    });
    assert!(status.contains("no space on its host") && status.contains("Make room"), "{status}");
    machine.io("cramped/v", "read -P 1 0 8M; read -P 2 8M 32M");
    machine.judge("cramped");
    machine.ok("pool export cramped");
}

#[test]
fn a_raidz_is_widened_and_a_draid_uses_its_spare() {
    let Some(machine) = Machine::new(96, "a b c d e f g") else { return };
    machine.ok("pool create wide raidz ./a ./b");
    machine.ok("pool create spread draid1:2d:1s ./d ./e ./f ./g");
    for pool in ["wide", "spread"] {
        machine.ok(&format!("vol create -s -V 4M -o compression=off {pool}/v"));
        machine.io(&format!("{pool}/v"), "write -P 1 0 4M");
    }
    machine.refused("pool attach wide a ./c", "name raidz1-0");
    machine.refused("pool attach spread d ./c", "cannot take more members");
    machine.ok("pool attach --rate 1K wide raidz1-0 ./c");
    assert!(machine.ok("pool status wide").contains("expansion of raidz1-0 in progress"));
    machine.ok("pool attach -w --rate 0 wide raidz1-0 ./c");
    assert!(machine.ok("pool status wide").contains("expanded raidz1-0"));
    machine.ok("pool replace -s -w spread e draid1-0-0");
    for pool in ["wide", "spread"] {
        machine.ok(&format!("pool wait -t raidz_expand,scrub {pool}"));
        machine.judge(pool);
        machine.io(&format!("{pool}/v"), "read -P 1 0 4M");
    }
}
