//! Records as JSON Lines: in a file, in a folder with a file for each stream, or on standard output.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::thread;

use anyhow::{Context, ensure};
use tidemark_runtime::Usage;

use crate::options::Kind;
use crate::records::Records;
use crate::throttle::Throttle;

const BUFFER_BYTES: usize = 256 << 10;

type Lines = BufWriter<Box<dyn Write>>;

pub(crate) fn is_stdout(path: &Path) -> bool {
    path == Path::new("-")
}

pub(crate) fn write(records: &mut Records, throttle: Throttle, path: &Path) -> anyhow::Result<()> {
    let mut outputs = open(records.kind(), path)?;
    match copy(records, throttle, &mut outputs) {
        // The reader, such as `head`, has had enough.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        done => done.with_context(|| format!("cannot write to {}", path.display())),
    }
}

fn open(kind: Kind, path: &Path) -> anyhow::Result<Vec<Lines>> {
    let buffered = |output: Box<dyn Write>| BufWriter::with_capacity(BUFFER_BYTES, output);
    let create = |path: &Path| {
        let file = File::create(path).with_context(|| format!("cannot create {}", path.display()))?;
        Ok(buffered(Box::new(file)))
    };
    let streams = kind.streams();
    if streams.len() == 1 {
        return Ok(vec![if is_stdout(path) {
            buffered(Box::new(io::stdout().lock()))
        } else {
            create(path)?
        }]);
    }
    ensure!(
        !is_stdout(path),
        Usage(format!("`{kind}` makes several streams, so --output must name a folder"))
    );
    fs::create_dir_all(path).with_context(|| format!("cannot create the folder {}", path.display()))?;
    streams.iter().map(|stream| create(&path.join(format!("{stream}.jsonl")))).collect()
}

fn copy(records: &mut Records, mut throttle: Throttle, outputs: &mut [Lines]) -> io::Result<()> {
    while let Some(record) = records.next_record() {
        while let Some(wait) = throttle.wait(record.due) {
            outputs.iter_mut().try_for_each(Write::flush)?;
            thread::sleep(wait);
        }
        outputs[record.stream].write_all(record.bytes)?;
        outputs[record.stream].write_all(b"\n")?;
    }
    outputs.iter_mut().try_for_each(Write::flush)
}
