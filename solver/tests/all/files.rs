//! One table, as people save and type it: the same latencies, or a message with the cause.

use kcensus_solver::{Deployment, NodeId, Selection, Topology, Trip};

const PLAIN: &str = "one_way_ms,a,b,c\na,0,1.5,20\nb,1.5,0,30.25\nc,20,30.25,0\n";
const LINKS_US: [Option<u32>; 3] = [Some(1_500), Some(20_000), Some(30_250)];

fn links_us(file: &[u8], trip: Option<Trip>) -> Result<[[Option<u32>; 3]; 2], String> {
    let topology = Topology::parse(file, trip).map_err(|error| error.to_string())?;
    assert_eq!(topology.regions(), ["a", "b", "c"], "{}", String::from_utf8_lossy(file));
    let pairs = [(0, 1), (0, 2), (1, 2)];
    Ok([
        pairs.map(|(a, b)| topology.one_way_us(a, b)),
        pairs.map(|(a, b)| topology.one_way_us(b, a)),
    ])
}

#[test]
fn every_way_to_write_a_table_gives_the_same_latencies() {
    for file in [
        PLAIN,
        &PLAIN.replace(',', "\t"),
        &PLAIN.replace(',', " , ").replace('\n', "\r\n"),
        &PLAIN.replace(',', "   ").replace('\n', "\r"),
        &PLAIN.replace(',', ";").replace('.', ","),
        &PLAIN.replace("1.5", "\"1,5\"").replace("30.25", "\"30,25\""),
        &PLAIN.replace("1.5", "1.5 ms").replace("20", "0.02s").replace("30.25", "3.025E+01"),
        &PLAIN.replace('\n', ",,\n,,,,\n,"),
        &format!("\u{feff}Latencies from a to b, in the US\n\n# May\n{PLAIN}Measured last night\n"),
        &format!("sep=,\nOne-way latency (ms),,,\n{}", PLAIN.replace("one_way_ms", "from/to")),
        "RTT (ms),a,b,c\nC,40,60.5,0.4\nA,,3,40\nB,3,-,60.5",
        "```\na,b,c,one_way_ms\n0,1.5,20,a\n1.5,0,30.25,b\n20,30.25,0,c\n```",
        "one_way,a,b,c,notes\n,ms,ms,ms,\na,0,1.5,20,new\nb,1.5,0,30.25\nc,20,30.25,0,",
        &format!("Measured,May,2026\n{PLAIN}"),
        "rtt_us,a,b,c\na,0,3000,40000\nb,3000,0,60500\nc,40000,60500,0",
        "one_way_ms,a,b,c\na,,1.5,20\nb,,,30.25\n",
        "one_way_ms,a,b,c\na,0\nb,1.5,0\nc,20,30.25,0",
        "one_way_ms,a,b,c\na,0,1.5,20\nb,0,0,30.25\nc,0,0,0",
        "# one way\na,b,c\na,0,1.5,20\nb,1.5,0,30.25\nc,20,30.25,0",
        ",one_way_ms,a,b,c\n0,a,0,1.5,20\n1,b,1.5,0,30.25\n2,c,20,30.25,0",
        "| one way | a | b | c |\n|---|--:|---|---|\n| a | | 1.5 | 20 |\n| b | | | 30.25 |",
        "| *RTT* | `a` | <b>b</b> | [c](c.html) |\n|-|-|-|-|\n|**a**||3|40|\n|__b__|3|-|60.5|\n|c|**40**|60.5||",
        "# one way\n,a,b\nb,1.5\nc,20,30.25",
        "src,dst,rtt_min,rtt_avg,rtt_max\n,,ms,ms,-\na,b,2,3,9\na,c,30,40,90\nb,c,60,60.5,61",
        "# RTT\nsrc,dst,loss,std_ms,mean\na,b,0,1,3\na,c,0,1,40\nb,c,0,1,60.5",
        "from,to,p99_ms,one_way_p50_ms\na,b,9,1.5\na,c,90,20\nb,c,90,30.25",
        "from,to,rtt,unit\na,b,3000,us\na,c,0.04,s\nb,c,60.5,ms",
        "from,to,avgRttUs\na,b,3000\na,c,40000\nb,c,60500",
        "from,to,one_way_ms\na,b,1.5\nc,a,20\nb,c,30.25\na,b,1.5",
        "Day;RTT;Source;Destination\n1.5.;3;a;b\n1.5.;40;a;c\n2.5.;60,5;b;c",
        "regions = ['a', 'b', 'c']\nraw_latencies = [[0, 1.5, 20], [1.5, 0, 30.25], [20, 30.25, 0]]",
        "[rtt_ms]\na = { b = 3, c = 40 }\nb = { c = 60.5 }",
        r#"{"regions": ["a","b","c"], "unit": "rtt_ms", "matrix": [[0,3,40],[3,0,60.5],[40,60.5,0]]}"#,
        r#"{"one_way_ms": {"a": {"b": 1.5, "c": "20ms"}, "b": {"c": 30.25}}}"#,
        r#"[{"from":"a","to":"b","rtt":3}, {"to":"c","from":"a","rtt":40}, {"from":"b","to":"c","rtt":60.5}]"#,
    ] {
        assert_eq!(links_us(file.as_bytes(), None), Ok([LINKS_US; 2]), "{file}");
    }
    for mark in ["", "\u{feff}"] {
        for bytes in [u16::to_le_bytes, u16::to_be_bytes] {
            let file: Vec<u8> = format!("{mark}{PLAIN}").encode_utf16().flat_map(bytes).collect();
            assert_eq!(links_us(&file, None), Ok([LINKS_US; 2]));
        }
    }
}

#[test]
fn one_way_or_round_trip_is_never_guessed() {
    for file in [
        &PLAIN.replace("one_way_ms", ""),
        &PLAIN.replace("one_way_ms", "rtt/2"),
        &format!("One way? Round trip?\n{}", PLAIN.replace("one_way_ms", "ms")),
        "from,to,ms\na,b,1.5\na,c,20\nb,c,30.25",
        "a,b,1.5\na,c,20\nb,c,30.25",
        r#"{"a": {"b": 1.5, "c": 20}, "b": {"c": 30.25}}"#,
    ] {
        assert!(
            links_us(file.as_bytes(), None).unwrap_err().contains("--one-way or --rtt"),
            "{file}"
        );
        assert_eq!(links_us(file.as_bytes(), Some(Trip::OneWay)), Ok([LINKS_US; 2]));
        assert_eq!(links_us(file.as_bytes(), Some(Trip::RoundTrip)).unwrap()[0][0], Some(750));
    }
    assert!(
        links_us(PLAIN.as_bytes(), Some(Trip::RoundTrip)).unwrap_err().contains("the flag says")
    );
}

#[test]
fn a_missing_link_is_broken_in_that_direction() {
    for absent in ["", "-", "N/A", "inf"] {
        let file = PLAIN.replacen("20", absent, 1);
        assert_eq!(
            links_us(file.as_bytes(), None),
            Ok([[LINKS_US[0], None, LINKS_US[2]], LINKS_US])
        );
    }
}

fn parse(file: &str) -> Topology {
    Topology::parse(file.as_bytes(), Some(Trip::OneWay)).unwrap()
}

#[test]
fn a_zero_is_a_latency_only_between_regions_that_are_in_one_place() {
    for (file, a_to_b_us, b_to_a_us) in [
        (",a,b,c\na,0,0,20\nb,0,0,30\nc,20,30,0", None, None),
        (",a,b,c\na,0,0,0\nb,0,0,30\nc,0,30,0", None, None),
        (",a,b,c\na,0,0,20\nb,5,0,20\nc,20,20,0", None, Some(5_000)),
        (",a,b,c\na,0,0,20\nb,0,0,30\nc,0,0,0", None, None),
        ("a,b,0\na,c,20\nb,c,30", None, None),
        (",a,b,c\na,0,0,100\nb,0,0,102\nc,101,100,0", Some(0), Some(0)),
        (",a,b\na,0,0\nb,0,0", Some(0), Some(0)),
    ] {
        let topology = parse(file);
        let found = (topology.one_way_us(0, 1), topology.one_way_us(1, 0));
        assert_eq!(found, (a_to_b_us, b_to_a_us), "{file}");
        let is_noted = topology.notes.iter().any(|note| note.contains("not measured"));
        assert_eq!(is_noted, a_to_b_us.is_none(), "{file}");
    }
}

#[test]
fn a_region_that_only_sends_or_only_receives_is_left_out_with_a_note() {
    let both_ways = "a,b,1.5\nb,a,1.5\na,c,20\nc,a,20\nb,c,30.25\nc,b,30.25";
    for (file, left_out) in [
        (",a,b,y,c\na,,1.5,7,20\nz,1,2,3,4\nb,1.5,,8,30.25\nc,20,30.25,9,", "y, z"),
        (
            ",a,b,c,v,w,y,z\na,,1.5,20,1,1,1,1\nb,1.5,,30.25,1,1,1,1\nc,20,30.25,,1,1,1,1",
            "v, w, y, z",
        ),
        (&format!("{PLAIN}Average,7,11,17"), "Average"),
        (",a,b,c,Sum\na,,,,0\nb,1.5,,,1.5\nc,20,30.25,,50.25", "Sum"),
        (",a,b,c\nb,1.5\nc,20,30.25\nSum,21.5,30.25,0\na\n", "Sum"),
        (&format!("{both_ways}\na,z,5\nb,z,6"), "z"),
    ] {
        assert_eq!(links_us(file.as_bytes(), Some(Trip::OneWay)), Ok([LINKS_US; 2]), "{file}");
        assert!(parse(file).notes.last().unwrap().ends_with(&format!("left out: {left_out}")));
    }
}

#[test]
fn addresses_are_names_and_unicode_forms_are_one_name() {
    let pings =
        parse("10.0.0.1 10.0.0.2 7ms\n10.0.0.1 10.100.100.100 9 ms\n10.0.0.2 10.100.100.100 8");
    assert_eq!(pings.regions(), ["10.0.0.1", "10.0.0.2", "10.100.100.100"]);
    assert_eq!(pings.one_way_us(2, 0), Some(9_000));
    assert_eq!(parse("Malm\u{f6},a,1\nMalmo\u{308},b,2\nａ,b,3").regions(), ["Malmö", "a", "b"]);
}

#[test]
fn a_long_name_answers_to_a_part_that_only_it_has() {
    let topology = parse("EU (Paris) eu-3,EU (Old Town) eu-1,5\nEU (Paris) eu-3,eu-1,7");
    let select = |regions| {
        let selection = Selection { regions: names(regions), ..Selection::default() };
        Deployment::new(&topology, &selection).map_err(|error| error.to_string())
    };
    assert_eq!(select("EU-3,old town,eu-1").unwrap().names(), topology.regions());
    assert!(select("EU").unwrap_err().contains("`EU` fits both"));
    assert!(select("Par").unwrap_err().contains("unknown region"));
}

#[test]
fn a_faulty_table_gets_a_message_that_names_the_place() {
    let typo = "from,to,rtt_ms\nparis,tokyo,1\nparis,cairo,1\ntokyo,cairo,1\ncairo,pairs,1";
    for (file, cause) in [
        (
            PLAIN.replacen("20", "-20", 1).as_str(),
            "line 2, column 4, from `a` to `c`: `-20` is negative",
        ),
        (
            &PLAIN.replacen("20", "2O", 1),
            "line 2, column 4, from `a` to `c`: `2O` is not a latency",
        ),
        (&PLAIN.replacen("20", "20²", 1), "`20²` is not a latency"),
        (&PLAIN.replacen("20", "1e9", 1), "over the limit of a minute"),
        (&PLAIN.replacen("20", "\"1,200\"", 1), "could mark thousands or decimals"),
        (&PLAIN.replacen("30.25", "30,25", 1), "line 3 has 5 cells where 4 belong"),
        (&PLAIN.replacen("1.5,", "", 1), "line 2 has 3 cells where 4 belong"),
        (&PLAIN[..PLAIN.len() - 5], "line 4 has 3 cells where 4 belong"),
        ("rtt_ms,a,b,c\na,0,5,9\nz,4,7,3\ny,8,2,6", "no latency table"),
        ("rtt_ms,a,b\na,0,5\nb,5,0\nz,1,2O", "not a latency"),
        ("# rtt\n,a,z\na,0,7\ny,1,3\nw,8,4", "no two regions"),
        (&PLAIN.replace(",c\n", ",A\n"), "line 1, column 4: duplicate region `A`"),
        (&format!("{PLAIN}b,1,0,1"), "line 5: duplicate region `b`"),
        (&PLAIN.replace("\nc,", "\ncc,"), "line 4: unknown region `cc`; the nearest name is `c`"),
        (&PLAIN.replace('c', "c\u{1b}"), "not one line"),
        (typo, "line 5: `pairs` is on this link only; the nearest name is `paris`"),
        ("from,to,rtt_ms\na,b,1\na,b,2", "line 3, from `a` to `b`: line 2 gives another latency"),
        ("from,to,rtt_ms\na,b,l0\na,c,2", "line 2, from `a` to `b`: `l0` is not a latency"),
        ("rtt\na,b,l0\na,c,2", "line 2, from `a` to `b`: `l0` is not a latency"),
        ("from,to,rtt_ms\na,b,1\nb,c,1\na; c; 2", "line 4 has 1 cells"),
        ("from,to,min_ms,p99_ms\na,b,1,2", "exactly one column"),
        ("from,to,rtt_ms,one_way_ms\na,b,2,1", "exactly one column"),
        ("regions = ['a', 'b']\nraw_latencies = [[0, 1]]", "1 rows for 2 regions"),
        (
            "regions = ['a', 'b']\nraw_latencies = [[0, 1], [1]]",
            "row 2 of `raw_latencies` has 1 cells",
        ),
        (r#"{"rtt_ms": {"a": {"b": 1, "b": 2}}}"#, "gives another latency"),
        (r#"{"rtt_ms": {"a": {"b": 1}}, "one_way_ms": {}}"#, "keep one"),
        (r#"{"regions": ["a""#, "not valid JSON"),
        ("PK\u{3}\u{4}\0\0", "a workbook as CSV"),
        (" \n", "empty"),
        ("hello", "no latency table"),
    ] {
        let error = Topology::parse(file.as_bytes(), None).unwrap_err().to_string();
        assert!(error.contains(cause), "{file}: {error}");
    }
    let latin_1 = Topology::parse(b"rtt_ms\nz\xfcrich", None).unwrap_err().to_string();
    assert!(latin_1.contains("line 2") && latin_1.contains("UTF-8"));
}

#[test]
fn no_small_edit_makes_the_reader_panic() {
    let json = r#"{"regions":["a","b"],"rtt_ms":[{"from":"a","to":"b","ms":1}]}"#;
    let mut read = 0;
    for file in [PLAIN, "from;to;rtt\na;b;1,5\nb;c;2", json] {
        for at in 0..file.len() {
            for edit in ["", ",", ";", "\n", "\"", "#", "é", "0", ".", "[", "=", " ", "|"] {
                for rest in [&file[at..], &file[at + 1..], ""] {
                    let edited = format!("{}{edit}{rest}", &file[..at]);
                    read +=
                        usize::from(Topology::parse(edited.as_bytes(), Some(Trip::OneWay)).is_ok());
                }
            }
        }
    }
    assert!(read > 100);
}

fn names(list: &str) -> Vec<String> {
    list.split_terminator(',').map(str::to_owned).collect()
}

#[test]
fn replicas_are_numbered_before_clients() {
    let selection =
        Selection { regions: names("c,a,b"), clients: names("A"), ..Selection::default() };
    let mut deployment =
        Deployment::new(&Topology::parse(PLAIN.as_bytes(), None).unwrap(), &selection).unwrap();
    deployment.weigh(&[("a".to_owned(), 0.25), ("b".to_owned(), 0.0)]).unwrap();
    assert_eq!(deployment.names(), ["c", "b", "a"]);
    assert_eq!(deployment.order, [0, 2, 1].map(NodeId));
    assert_eq!(deployment.network.latencies.get(NodeId(0), NodeId(2)), Some(20_000));
    assert_eq!(deployment.network.weights, [100, 0, 25].map(Some));
}

#[test]
fn limits_are_named() {
    let ring: String = (0..140).map(|r| format!("r{r},r{},1\n", (r + 1) % 140)).collect();
    let topology = Topology::parse(ring.as_bytes(), Some(Trip::OneWay)).unwrap();
    let select = |first, clients: usize| {
        let clients = topology.regions()[..clients].to_vec();
        Deployment::new(
            &topology,
            &Selection { first: Some(first), clients, ..Selection::default() },
        )
    };
    assert_eq!(select(127, 64).unwrap().network.replicas, 63);
    for (first, clients, cause) in
        [(64, 0, "1 to 63"), (3, 3, "1 to 63"), (70, 65, "limit of 64"), (141, 0, "1 to 140")]
    {
        assert!(select(first, clients).unwrap_err().to_string().contains(cause), "{cause}");
    }
}
