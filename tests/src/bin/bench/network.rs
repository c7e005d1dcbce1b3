//! Several hosts, capped links and long paths.

use std::{fs, net::SocketAddr, time::Duration};

use anyhow::{Context, Result};
use chordfs_tests::{
    bare::{self, Connection},
    cmd,
    lab::{Lab, field, until},
};
use futures::{AsyncReadExt as _, AsyncWriteExt as _, StreamExt};
use rustix::process::Signal;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    runtime::Runtime,
    sync::mpsc,
    time::{Instant, sleep_until},
};

use crate::measure::{MIB, median, row, time_get, timed};

const ONE_WAY: Duration = Duration::from_millis(50);
const BARE_PROTOCOL: &str = "/bare/1";
const BARE_STREAMS: u64 = 4;

pub fn capped() -> Result<()> {
    let lab = Lab::default();
    let (mut nodes, file) = (lab.ring(8, &["--limit-up", "10MiB"]), lab.file(512 << 20));
    let link = nodes[0].publish(&file);
    let report = |work, sum: f64, least: f64| {
        let rate = 512.0 / time_get(&lab, &link, &file)?;
        let measured = format!("{rate:.1} MiB/s, {:.0}% of {sum}", rate / sum * 100.0);
        row(work, measured, &format!("≥ {least}%"), rate / sum * 100.0 >= least);
        anyhow::Ok(())
    };
    report("get 512 MiB from 8 hosts capped at 10 MiB/s", 80.0, 80.0)?;
    nodes[7].kill();
    nodes[7].start(&["--limit-up", "1MiB"]);
    nodes[0].wait_for_ring(8);
    report("the same, one host at a tenth", 70.0, 75.0)?;
    nodes[7].node().signal(Signal::STOP);
    report("the same, one host stalled", 70.0, 75.0)?;
    drop(nodes);

    let (nodes, file) =
        (lab.ring(1, &["--limit-up", "5MiB", "--limit-down", "5MiB"]), lab.file(50 << 20));
    let member = lab.home();
    cmd!(member, "join", nodes[0].invite()).bytes();
    let (link, publish) = timed(|| member.publish(&file));
    let rates = [50.0 / time_get(&lab, &link, &file)?, 50.0 / publish];
    let measured = format!("{:.2} up, {:.2} down", rates[0], rates[1]);
    row(
        "`--limit-up` and `--limit-down` of 5 MiB/s",
        measured,
        "within 10%",
        rates.iter().all(|rate| (4.5..=5.5).contains(rate)),
    );
    Ok(())
}

/// Passes every connection to `listener` on to `to`, each byte [`ONE_WAY`] later.
async fn relay(listener: TcpListener, to: SocketAddr) -> Result<()> {
    loop {
        let (near, far) = (listener.accept().await?.0, TcpStream::connect(to).await?);
        near.set_nodelay(true).and(far.set_nodelay(true))?;
        let (near, far) = (near.into_split(), far.into_split());
        tokio::spawn(carry(near.0, far.1));
        tokio::spawn(carry(far.0, near.1));
    }
}

async fn carry(mut from: OwnedReadHalf, mut to: OwnedWriteHalf) -> Result<()> {
    let (send, mut on_the_way) = mpsc::unbounded_channel::<(Instant, Vec<u8>)>();
    tokio::spawn(async move {
        while let Some((due, bytes)) = on_the_way.recv().await {
            sleep_until(due).await;
            to.write_all(&bytes).await?;
        }
        std::io::Result::Ok(())
    });
    let mut buffer = vec![0; 1 << 20];
    while let len @ 1.. = from.read(&mut buffer).await? {
        send.send((Instant::now() + ONE_WAY, buffer[..len].to_vec()))?;
    }
    Ok(())
}

/// Moves `len` bytes over a new connection, and does nothing with them.
async fn bare_transfer(len: u64) -> Result<()> {
    let ((addr, streams), listener) =
        (bare::listen(BARE_PROTOCOL).await?, TcpListener::bind("127.0.0.1:0").await?);
    let entry = listener.local_addr()?;
    tokio::spawn(relay(listener, addr));
    tokio::spawn(streams.for_each(move |(_, mut stream)| async move {
        tokio::spawn(async move {
            futures::io::copy_buf(
                futures::io::BufReader::with_capacity(
                    1 << 18,
                    futures::io::repeat(7).take(len / BARE_STREAMS),
                ),
                &mut stream,
            )
            .await?;
            stream.close().await
        });
    }));
    let (mut connection, mut readers) = (Connection::to(entry).await?, Vec::new());
    for _ in 0..BARE_STREAMS {
        let stream =
            futures::io::BufReader::with_capacity(1 << 18, connection.open(BARE_PROTOCOL).await?);
        readers.push(tokio::spawn(async {
            futures::io::copy_buf(stream, &mut futures::io::sink()).await
        }));
    }
    for reader in readers {
        anyhow::ensure!(reader.await?? == len / BARE_STREAMS, "a bare stream was cut short");
    }
    Ok(())
}

pub fn delay() -> Result<()> {
    let (lab, runtime) = (Lab::default(), Runtime::new()?);
    let (listener, file) = (runtime.block_on(TcpListener::bind("127.0.0.1:0"))?, lab.file(1 << 30));
    let mut node = lab.home();
    let announced = format!("/ip4/127.0.0.1/tcp/{}", listener.local_addr()?.port());
    node.start(&["--listen", "127.0.0.1:7440", "--announce", &announced]);
    runtime.spawn(relay(listener, "127.0.0.1:7440".parse()?));
    let (link, mut rounds) = (node.publish(&file), Vec::new());
    for _ in 0..3 {
        let (done, bare) = timed(|| runtime.block_on(bare_transfer(1 << 30)));
        rounds.push(done.and(time_get(&lab, &link, &file)).map(|get| (get, bare))?);
    }
    let percent = median(rounds.iter().map(|(get, bare)| bare / get * 100.0));
    let (get, bare) =
        (median(rounds.iter().map(|round| round.0)), median(rounds.iter().map(|round| round.1)));
    let measured = format!(
        "{:.0} MiB/s, {percent:.0}% of four bare libp2p streams ({:.0} MiB/s)",
        1024.0 / get,
        1024.0 / bare
    );
    row("get 1 GiB over a 100 ms round trip", measured, "≥ 80%", percent >= 80.0);
    Ok(())
}

pub fn ring() -> Result<()> {
    let lab = Lab::default();
    let (mut nodes, file) = (lab.ring(20, &[]), lab.file(1024));
    let link = nodes[0].publish(&file);
    let millis =
        median((0..21).map(|_| time_get(&lab, &link, &file)).collect::<Result<Vec<_>>>()?) * 1000.0;
    row(
        "get 1 KiB from 20 hosts, whole process",
        format!("{millis:.0} ms"),
        "≤ 50 ms",
        millis <= 50.0,
    );

    let (copy, publish) = (lab.path(), |text| {
        field(
            &cmd!(nodes[0], "publish", lab.folder(&[("v", text)]), "--name", "app").json(),
            "link",
        )
    });
    cmd!(nodes[1], "mirror", publish("1"), "--to", copy).bytes();
    publish("2");
    let seconds =
        until("the mirror follows", || fs::read(copy.join("v")).is_ok_and(|text| text == b"2"))
            .as_secs_f64();
    row("a mirror follows a new version", format!("{seconds:.1} s"), "≤ 10 s", seconds <= 10.0);

    nodes[19].node().signal(Signal::STOP);
    let silent = nodes[0].wait_for_ring(19).as_secs_f64();
    nodes[18].kill();
    let killed = nodes[0].wait_for_ring(18).as_secs_f64();
    row(
        "a dead host is out of the ring",
        format!("{killed:.1} s killed, {silent:.1} s silent"),
        "≤ 15 s",
        silent.max(killed) <= 15.0,
    );
    drop(nodes);

    let nodes = lab.ring(50, &[]);
    nodes[0].publish(&lab.file(256 << 20));
    std::thread::sleep(Duration::from_secs(60));
    let before = loopback_bytes()?;
    // One whole period of repair.
    std::thread::sleep(Duration::from_secs(300));
    let rate = (loopback_bytes()? - before) / 300.0 / 50.0 / MIB * 1024.0;
    row(
        "idle traffic sent by each of 50 hosts, with IP headers",
        format!("{rate:.2} KiB/s"),
        "≤ 2 KiB/s",
        rate <= 2.0,
    );
    Ok(())
}

fn loopback_bytes() -> Result<f64> {
    let devices = fs::read_to_string("/proc/self/net/dev")?;
    let counts = devices.lines().find_map(|line| line.trim().strip_prefix("lo:"));
    Ok(counts
        .and_then(|counts| counts.split_whitespace().next())
        .context("no loopback")?
        .parse()?)
}
