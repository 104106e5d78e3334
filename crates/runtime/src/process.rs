//! What every Tidemark process has: logs, a clean stop on a signal, and its monitoring routes.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tidemark_kafka::Stop;
use tokio::runtime::{Handle, Runtime};
use tokio::signal::unix::{SignalKind, signal};

use crate::listen::{Listener, Protocol, register_metrics};
use crate::logs::{LogFormat, init_logs};
use crate::monitor::Monitor;

const DEFAULT_PORT: u16 = 9464;

/// A stop that takes longer than this is waiting for a server that is gone. Nothing is lost by leaving.
pub(crate) const STOP_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Default, clap::Args)]
pub struct ProcessArgs {
    /// Where to serve /metrics, /healthz, /readyz and /progress [default: 127.0.0.1:9464, or a free port]
    #[arg(long, value_name = "ADDR", env = "TIDEMARK_LISTEN")]
    pub listen: Option<String>,

    /// How logs are written to standard error; TIDEMARK_LOG filters them
    #[arg(long, value_enum, default_value_t, env = "TIDEMARK_LOG_FORMAT")]
    pub log_format: LogFormat,

    /// This copy's name. One that restarts under the same name takes over at once [default: host name and a number]
    #[arg(long, value_name = "NAME", env = "TIDEMARK_INSTANCE")]
    pub instance: Option<String>,
}

/// For a stop that hangs. It exits with 1, so that a supervisor does not take it for a clean one.
pub(crate) fn exit_at_once() -> ! {
    // SAFETY: `_exit` takes no pointer. It skips the exit handlers, which other threads' calls into C would race.
    unsafe { libc::_exit(1) }
}

pub struct Process {
    pub stop: Stop,
    pub monitor: Arc<Monitor>,
    pub instance: Option<String>,
    runtime: Runtime,
}

impl Process {
    /// Starts logs and signal handling, and serves the monitoring routes. `/readyz` passes from the start.
    pub fn start(args: &ProcessArgs) -> anyhow::Result<Self> {
        Self::start_with_trouble(args, None)
    }

    /// As [`Self::start`], but `/readyz` fails until [`Monitor::set_trouble`] is given `None`.
    pub fn start_unready(args: &ProcessArgs) -> anyhow::Result<Self> {
        Self::start_with_trouble(args, Some("starting".to_owned()))
    }

    fn start_with_trouble(args: &ProcessArgs, trouble: Option<String>) -> anyhow::Result<Self> {
        let process = Self::without_listener(args)?;
        process.monitor.set_trouble(trouble);
        let listener = match &args.listen {
            Some(address) => {
                TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?
            }
            None => TcpListener::bind(
                [DEFAULT_PORT, 0].map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port))).as_slice(),
            )?,
        };
        tracing::info!("monitoring on http://{}", listener.local_addr()?);
        process.serve_as("monitoring", listener, process.monitor.router())?;
        Ok(process)
    }

    /// For a command that serves nothing, or a service that serves [`Monitor::router`] beside its own routes.
    pub fn without_listener(args: &ProcessArgs) -> anyhow::Result<Self> {
        init_logs(args.log_format, "info");
        crate::allocator::keep_memory_small();
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let (stop, inside) = (Stop::default(), runtime.enter());
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let asked = stop.clone();
        runtime.spawn(async move {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            tracing::info!("stopping");
            asked.request();
            tokio::time::sleep(STOP_PATIENCE).await;
            tracing::error!("a server did not answer; leaving without a last commit");
            exit_at_once()
        });
        drop(inside);
        let monitor = Arc::<Monitor>::default();
        register_metrics(monitor.registry())?;
        monitor.set_token(&std::env::var("TIDEMARK_API_TOKEN").unwrap_or_default());
        Ok(Self { stop, monitor, instance: args.instance.clone(), runtime })
    }

    /// Runs the process's HTTP servers.
    pub fn tokio(&self) -> &Handle {
        self.runtime.handle()
    }

    /// Serves in the background for as long as the process lives.
    pub fn serve(&self, listener: TcpListener, router: axum::Router) -> std::io::Result<()> {
        self.serve_as("http", listener, router)
    }

    /// [`Self::serve`], with the listener's name in metrics and logs.
    pub fn serve_as(&self, name: &str, listener: TcpListener, router: axum::Router) -> std::io::Result<()> {
        let _inside = self.runtime.enter();
        let listener = Listener::new(name, listener, Protocol::Http)?;
        self.runtime.spawn(listener.serve_http(router, std::future::pending()));
        Ok(())
    }
}
