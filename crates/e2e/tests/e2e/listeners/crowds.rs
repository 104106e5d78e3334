//! More silent connections than the process may open files.

use std::io::{Error, Result};
use std::os::unix::process::CommandExt;

use tidemark_e2e::{Service, free_port, sandbox, wait_for_eq};

use super::{Client, DROPPED, event, get, numbers, pipeline, post, post_header};

const OPEN_FILES: u64 = 1024;
const CROWD: usize = 1100;

fn limit_open_files(choose: fn(libc::rlimit) -> u64) -> Result<()> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls take a pointer to a live `rlimit`.
    let status = unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
        limit.rlim_cur = choose(limit);
        libc::setrlimit(libc::RLIMIT_NOFILE, &limit)
    };
    if status == 0 { Ok(()) } else { Err(Error::last_os_error()) }
}

#[test]
fn silent_crowds_at_every_port_cost_good_clients_and_jobs_nothing() {
    let sandbox = sandbox!();
    limit_open_files(|limit| limit.rlim_max.min(1 << 16)).unwrap();
    let [posts, feed, dashboard] = [(); 3].map(|()| free_port());
    let file = pipeline(
        &sandbox,
        &format!(
            "[collect.posts]\nfrom = 'http'\nto = 'events'\nlisten = {posts}\n\
             [collect.feed]\nfrom = 'socket'\nto = 'events'\nlisten = {feed}\n\
             [collect.files]\nfrom = 'files'\nto = 'events'\npath = 'in/*.json'\nsettle = '100ms'"
        ),
    );
    sandbox.write("in/first.json", event(1));
    let mut command = sandbox.tidemark("up", &file);
    command.args(["--dashboard", &format!("127.0.0.1:{dashboard}")]);
    // SAFETY: the closure makes two system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(|| limit_open_files(|_| OPEN_FILES)) };
    let mut service = Service::spawn(&mut command);
    let monitoring: u16 = service.address.rsplit(':').next().unwrap().parse().unwrap();
    let (mut quiet, mut not_begun) = (Client::sending(feed, event(2)), Client::connect(feed));
    assert_eq!(post(posts, &event(3)).0, 200);
    wait_for_eq("the first events", [1, 2, 3], || numbers(&sandbox));

    let mut crowds = Vec::new();
    for port in [feed, posts, dashboard, monitoring] {
        crowds.extend((0..CROWD).map(|_| Client::connect(port)));
        // The socket's crowd has no time-out, so only eviction can let this through.
        match port == feed {
            true => {
                crowds.push(Client::sending(feed, event(4)));
                wait_for_eq("a new sender's line", [1, 2, 3, 4], || numbers(&sandbox));
                not_begun.send(event(5));
            }
            false => assert!(matches!(Client::sending(port, get("/healthz")).answer().0, 200 | 405)),
        }
        let open = std::fs::read_dir(format!("/proc/{}/fd", service.id())).unwrap().count() as u64;
        assert!(open < OPEN_FILES / 2, "{open} files are open");
    }
    assert_eq!(post(posts, &event(6)).0, 200);
    assert_eq!(Client::sending(dashboard, get("/api/v1/pipeline")).answer().0, 200);
    quiet.send(event(7));
    sandbox.write("in/second.json", event(8));
    wait_for_eq("every event", Vec::from_iter(1..=8), || numbers(&sandbox));

    for listener in ["collect.posts", "collect.feed", "api", "monitoring"] {
        assert!(
            service.metric(DROPPED, &[("listener", listener), ("reason", "evicted")]) > 0.0,
            "{listener}"
        );
        let lines =
            service.log().matches(&format!("{listener} is full: the limit of 1024 open files")).count();
        // One a minute, on however slow a machine.
        assert!((1..10).contains(&lines), "{lines} warnings of {listener}");
    }
    assert!(!service.log().contains("Too many open files"));

    // Nor does a request that is never finished hold up a stop.
    let mut unfinished = Client::sending(posts, post_header(100, "expect: 100-continue\r\n"));
    assert_eq!(unfinished.answer().0, 100);
    service.terminate().assert_success();
}

#[test]
fn a_header_that_never_ends_is_timed_out_and_a_quiet_sender_of_lines_is_not() {
    let sandbox = sandbox!();
    let [posts, feed] = [(); 2].map(|()| free_port());
    let sections = format!(
        "[collect.posts]\nfrom = 'http'\nto = 'events'\nlisten = {posts}\n\
         [collect.feed]\nfrom = 'socket'\nto = 'events'\nlisten = {feed}"
    );
    let mut service = sandbox.service("collector", &pipeline(&sandbox, &sections));
    let mut quiet = Client::connect(feed);
    [Client::connect(posts), Client::sending(posts, "POST / HT")].iter_mut().for_each(Client::assert_closed);
    assert_eq!(service.metric(DROPPED, &[("listener", "collect.posts"), ("reason", "header_timeout")]), 2.0);
    assert_eq!(service.metric("tidemark_listener_connections", &[("listener", "collect.feed")]), 1.0);
    quiet.send(event(1));
    wait_for_eq("the quiet sender's line", [1], || numbers(&sandbox));
}
