//! A watched prefix in S3.

use std::io::ErrorKind;
use std::net::TcpListener;

use reqwest::Method;
use tidemark_e2e::{Process, sandbox};

use super::{numbers, pipeline, reasons};
use crate::outside::{Python, confined, s3_request, s3_setting};

#[test]
fn objects_are_read_once_and_then_kept_archived_or_deleted() {
    let sandbox = sandbox!();
    let Some(python) = Python::fetch() else { return };
    let (_server, s3) = python.s3();
    let put = |key: &str, text: &str| {
        assert_eq!(s3_request(Method::PUT, &format!("{s3}/lake/a b/{key}"), text.into()).0, 200);
    };
    let keys = || {
        let listing = s3_request(Method::GET, &format!("{s3}/lake?list-type=2"), Vec::new()).1;
        Vec::from_iter(listing.split("<Key>a b/").skip(1).map(|rest| rest.split_once('<').unwrap().0))
            .join(" ")
    };
    let work_off = |settings: &str| {
        let collect = "from = 'files'\npath = 's3://lake/a b/in'\ntrigger = '50ms'\nsettle = '100ms'";
        let file = pipeline(&sandbox, &format!("{collect}\n{}\n{settings}", s3_setting(&s3)));
        Process::run(confined(sandbox.service_command("collector", &file)).arg("--until-end"))
            .assert_success();
        numbers(&sandbox)
    };
    let archive = "when_done = 'archive'\narchive = 's3://lake/a b/in/done'";

    // The empty ones are what a console makes for a folder.
    for (key, text) in [("in/", ""), ("in/sub/", ""), ("in/sub/x.csv", "n\n99"), ("inner.csv", "n\n99")] {
        put(key, text);
    }
    put("in/a.csv", "n\n1\n2\n");
    assert_eq!(work_off(""), [1, 2]);
    put("in/a.csv", "n\n1\n2\n3\n");
    assert_eq!(work_off(archive), [1, 2, 3]);
    put("in/a.csv", "n\n4\n");
    assert_eq!(work_off(archive), [1, 2, 3, 4]);
    put("in/b.jsonl", "{\"n\":5}");
    assert_eq!(work_off("when_done = 'delete'"), [1, 2, 3, 4, 5]);
    assert_eq!(keys(), "in/ in/done/a-2.csv in/done/a.csv in/sub/ in/sub/x.csv inner.csv");
    assert_eq!(reasons(&sandbox), "");
}

#[test]
fn a_key_that_cannot_be_asked_for_is_named_once_and_holds_no_other_back() {
    let sandbox = sandbox!();
    let Some(python) = Python::fetch() else { return };
    let (_server, s3) = python.s3();
    for (key, text) in
        [("in//a.csv", "n\n99"), ("in/b%09c.csv", "n\n99"), ("in/d.csv", "n\n1"), ("in/x//y.csv", "n\n99")]
    {
        assert_eq!(s3_request(Method::PUT, &format!("{s3}/lake/{key}"), text.into()).0, 200);
    }
    let collect = "from = 'files'\npath = 's3://lake/in'\nsettle = '0s'\nwhen_done = 'delete'";
    let file = pipeline(&sandbox, &format!("{collect}\n{}", s3_setting(&s3)));
    for _ in 0..2 {
        Process::run(confined(sandbox.service_command("collector", &file)).arg("--until-end"))
            .assert_success();
        let reasons = reasons(&sandbox);
        assert!(reasons.contains("s3://lake/in//a.csv") && reasons.contains("in/b\\tc.csv"), "{reasons}");
        assert_eq!((numbers(&sandbox), reasons.lines().count()), (vec![1], 2));
    }
}

#[test]
fn with_no_credentials_it_stops_and_asks_no_metadata_service() {
    let sandbox = sandbox!();
    let stand_in = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", stand_in.local_addr().unwrap());
    let file = pipeline(&sandbox, &format!("from = 'files'\npath = 's3://lake/in'\ns3.endpoint = '{url}'"));
    let mut collector = confined(sandbox.service_command("collector", &file));
    Process::run(collector.env("AWS_METADATA_ENDPOINT", &url)).assert_code(1).assert_logged("no credentials");
    stand_in.set_nonblocking(true).unwrap();
    assert_eq!(stand_in.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}
