use std::time::Duration;

use super::properties::{Field, Widths};
use super::status::{Extras, Report};
use super::vdevs::Naming;
use super::*;
use crate::cli::properties::{DATASET, POOL};
use crate::format::VdevId;
use crate::pool::api::*;

const PLAIN: Style =
    Style { scripted: false, exact: false, json: false, json_int: false, openzfs: false };
const SCRIPTED: Style = Style { scripted: true, exact: true, ..PLAIN };
const SHORT: Naming = Naming { whole_paths: false, guids: false, follows_links: false };

#[track_caller]
fn assert_lines(text: &str, lines: &[&str]) {
    assert_eq!(text.lines().collect::<Vec<_>>(), lines, "\n{text}");
}

#[test]
fn pool_list_nests_vdevs_under_their_classes() {
    let pools = [samples::pool()];
    let columns =
        POOL.resolve_all(&["name", "size", "alloc", "cap", "dedup", "health"], &pools).unwrap();
    let expected = [
        "NAME         SIZE  ALLOC    CAP  DEDUP  HEALTH",
        "tank         512M    65M    12%  1.05x  ONLINE",
        "  mirror-2   256M    64M  25.0%      -  ONLINE",
        "    ata-1    260M      -      -      -  ONLINE",
        "    sdc      260M      -      -      -  ONLINE",
        "special         -      -      -      -       -",
        "  /img/fast  256M     1M  0.39%      -  ONLINE",
        "spares          -      -      -      -       -",
        "  sdd        260M      -      -      -   AVAIL",
    ];
    assert_lines(&pools::list(&pools, &columns, Some(SHORT), PLAIN), &expected);
    let scripted = pools::list(&pools, &columns, Some(SHORT), SCRIPTED);
    assert!(scripted.starts_with("tank\t536870912\t68157440\t12\t1.05\tONLINE\n"));
    assert!(scripted.contains("\n\t/img/fast\t268435456\t1048576\t0\t-\tONLINE\n"));
}

#[test]
fn status_has_zpools_layout() {
    let report = Report { status: samples::pool(), errors: None };
    assert!(report.is_healthy());
    let expected = [
        "  pool: tank",
        " state: ONLINE",
        "config:",
        "",
        "\tNAME         STATE     READ WRITE CKSUM",
        "\ttank         ONLINE       0     0     0",
        "\t  mirror-2   ONLINE       0     0     0",
        "\t    ata-1    ONLINE       0     0     0",
        "\t    sdc      ONLINE       0     0     0",
        "\tspecial",
        "\t  /img/fast  ONLINE       0     0     0",
        "\tspares",
        "\t  sdd        AVAIL",
        "",
        "errors: No known data errors",
    ];
    assert_lines(&status::text(&[report], SHORT, Extras::default(), PLAIN), &expected);
}

#[test]
fn status_says_what_is_wrong() {
    let mut report = Report { status: samples::pool(), errors: None };
    report.status.vdevs[2].children[1].checksum_errors = 2048;
    assert!(!report.is_healthy());
    report.status.data_errors = 2;
    let ranges = vec![0..512, 4096..8192];
    report.errors = Some(Ok(vec![DataError { dataset: "tank/vm@one".into(), object: 1, ranges }]));
    let reports = [report];
    let text = status::text(&reports, SHORT, Extras::default(), PLAIN);
    assert!(
        text.contains("status: Some data is damaged") && text.contains("0     0    2K\n"),
        "{text}"
    );
    assert!(
        text.ends_with("tank/vm@one:<0x1>\n            bytes 0-511\n            bytes 4096-8191\n")
    );

    let json: Json = serde_json::from_str(&status::json(&reports, SHORT, PLAIN)).unwrap();
    let pool = &json["pools"]["tank"];
    assert_eq!(pool["pool_guid"], "18446744073709551615");
    assert_eq!(
        pool["vdevs"]["tank"]["vdevs"]["mirror-2"]["vdevs"]["sdc"]["checksum_errors"],
        "2048"
    );
    assert_eq!(pool["spares"]["sdd"]["state"], "AVAIL");
}

#[test]
fn jobs_keep_the_phrases_that_scripts_look_for() {
    let mut scan = ScanStatus {
        kind: ScanKind::Scrub,
        state: JobState::Finished,
        start_time: 0,
        end_time: 90_061,
        total: 4096,
        examined: 2048,
        issued: 1024,
        repaired: 0,
        errors: 0,
        bytes_per_second: 0,
    };
    assert!(
        jobs::scan(&scan)[0].starts_with("scrub repaired 0B in 1 days 01:01:01 with 0 errors on ")
    );
    scan.state = JobState::Running;
    assert_eq!(jobs::scan(&scan)[2], "0B repaired, 25.00% done, no estimated completion time");

    let running = jobs::removal(&samples::removal(JobState::Running, None), 1100);
    assert!(running[0].starts_with("Evacuation of mirror-0 in progress since "));
    assert_eq!(running[1], "100M copied out of 400M at 1M/s, 25.00% done, 0h5m to go");
    let finished = jobs::removal(&samples::removal(JobState::Finished, None), 0);
    assert!(finished[0].starts_with("Removal of vdev 0 copied 100M in 1h2m, completed on "));
    assert_eq!(finished[1], "1.50K memory used for removed device mappings");
}

#[test]
fn dates_are_local_and_absurd_ones_stay_numbers() {
    assert!(calendar::sortable(1_500_000_000).starts_with("2017-07-1"));
    assert_eq!(calendar::to_the_second(1 << 62), (1u64 << 62).to_string());
    assert_eq!(calendar::to_the_second(u64::MAX), u64::MAX.to_string());
}

#[test]
fn properties_take_abbreviations_and_keep_users_text_in_its_cell() {
    let datasets = &samples::datasets()[1..2];
    let picked = DATASET.select("refreserv,my:note,origin", datasets).unwrap();
    let expected = [
        "NAME     PROPERTY        VALUE   SOURCE",
        "tank/vm  refreservation  none    -",
        r"tank/vm  my:note         a\tb\n  inherited from tank",
        "tank/vm  origin          -       -",
    ];
    assert_lines(&properties::get(&picked, &[Field::All], Widths::default(), PLAIN), &expected);
    assert_eq!(
        properties::get(&picked, &[Field::Value], Widths::default(), SCRIPTED),
        "0\na\\tb\\n\n-\n"
    );
    assert!(DATASET.select("used,bogus", datasets).is_err());

    let text = datasets::json("zfs get", &picked, Style { json_int: true, ..PLAIN });
    let json: Json = serde_json::from_str(&text).unwrap();
    let properties = &json["datasets"]["tank/vm"]["properties"];
    assert_eq!(properties["refreservation"]["value"], 0);
    let note = json!({ "value": "a\tb\n", "source": { "type": "INHERITED", "data": "tank" } });
    assert_eq!(properties["my:note"], note);
}

#[test]
fn iostat_shows_rates_between_samples() {
    let (mut before, mut after) = (samples::pool(), samples::pool());
    before.vdevs[2].io = IoCounts { reads: 100, read_bytes: 1 << 20, ..IoCounts::default() };
    after.vdevs[2].io = IoCounts {
        reads: 300,
        read_bytes: 5 << 20,
        read_nanoseconds: 50_000_000,
        ..IoCounts::default()
    };
    let view = iostat::View { latency: true, has_heading: true, ..Default::default() };
    let expected = [
        "              capacity     operations    bandwidth     total_wait",
        "pool        alloc   free   read  write   read  write   read  write",
        "----------  -----  -----  -----  -----  -----  -----  -----  -----",
        "tank          65M   447M    100      0     2M      0  250us      -",
    ];
    let (before, interval) = ([before], Duration::from_secs(2));
    let render =
        |before| view.render([iostat::Change { pool: &after, before, interval }].into_iter());
    assert_lines(&render(Some(&before)), &expected);
    assert!(render(None).ends_with("447M    150      0  2.50M      0  166us      -\n"));
}

#[test]
fn metrics_group_their_families_and_escape_their_labels() {
    let mut pool = samples::pool();
    pool.vdevs[1].name = "/img/\"a\\b\n".into();
    let text = metrics::render(&[
        metrics::Sample { pool: "tank".into(), answer: Some((pool, samples::datasets())) },
        metrics::Sample { pool: "gone".into(), answer: None },
    ]);
    let up = "# TYPE zublk_pool_up gauge\nzublk_pool_up{pool=\"tank\"} 1\nzublk_pool_up{pool=\"gone\"} 0\n";
    assert!(text.contains(up), "{text}");
    let size = r#"zublk_vdev_size_bytes{pool="tank",vdev="/img/\"a\\b\n",guid="4",type="file",class="special"} 268435456"#;
    assert!(text.lines().any(|line| line == size), "{text}");
    assert!(text.contains("# TYPE zublk_vdev_reads_total counter\n") && !text.contains("vm@one"));
}

#[test]
fn space_maps_are_drawn() {
    let metaslab = |allocated, fragmentation, free_histogram| MetaslabReport {
        offset: 0,
        size: 800,
        space_map: 0,
        space_map_bytes: 0,
        allocated,
        fragmentation,
        free_histogram,
    };
    let metaslabs = vec![
        metaslab(0, 0, vec![0, 0, 0, 40]),
        metaslab(1, 50, vec![0, 1]),
        metaslab(u64::MAX, 0, vec![]),
    ];
    let text =
        space_map::render(&[VdevMapReport { vdev: VdevId(0), name: "a".into(), metaslabs }], PLAIN);
    assert!(text.contains("   0  full       ·▁█\n      fragmented ·▄·\n"), "{text}");
    let bars =
        format!("2B          1  █\n      4B          0\n      8B         40  {}\n", "█".repeat(40));
    assert!(text.ends_with(&bars), "{text}");
}

#[test]
fn a_found_pool_says_which_flags_it_needs() {
    let PoolStatus { name, guid, vdevs, .. } = samples::pool();
    let pool = FoundPool {
        name,
        guid,
        health: Health::Degraded,
        is_destroyed: false,
        is_exported: false,
        other_host: Some("evil\x1b[2J".into()),
        problems: vec!["sdb is missing".into()],
        vdevs,
    };
    let text = found::render(&[pool], PLAIN);
    assert!(text.contains("by evil\\u{1b}[2J, and not exported.\n\tsdb is missing\n"), "{text}");
    assert!(
        text.contains("'zublk pool import -f'") && text.contains("\ttank         DEGRADED\n"),
        "{text}"
    );
}
