import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.HashMap;
import java.util.Map;

/**
 * Runs one job after another in the same JVM, as the driver orders.
 *
 * <p>A line of tab-separated NAME=VALUE starts a job. The peer answers `started` once the job runs, and
 * `done` once a backlog's results are committed. Any next line ends the job, and is answered by `stopped`.
 */
abstract class Peer {
    record Order(Map<String, String> values) {
        static Order parse(String line) {
            Map<String, String> values = new HashMap<>();
            for (String pair : line.split("\t")) {
                String[] parts = pair.split("=", 2);
                values.put(parts[0], parts[1]);
            }
            return new Order(values);
        }

        String text(String name) {
            return values.get(name);
        }

        int number(String name) {
            return Integer.parseInt(text(name));
        }

        boolean isLive() {
            return text("mode").equals("live");
        }
    }

    interface Job {
        void awaitEnd() throws Exception;

        void stop() throws Exception;
    }

    private volatile boolean stopping;

    /** Returns once the job is planned, scheduled and running. */
    abstract Job start(Order order) throws Exception;

    final void serve() throws Exception {
        Thread.currentThread().setUncaughtExceptionHandler((thread, error) -> fail(error));
        BufferedReader orders = new BufferedReader(new InputStreamReader(System.in));
        for (String line; (line = orders.readLine()) != null; ) {
            stopping = false;
            Job job = start(Order.parse(line));
            System.out.println("started");
            Thread watcher = new Thread(() -> watch(job));
            watcher.start();
            orders.readLine();
            stopping = true;
            job.stop();
            watcher.join();
            // Gives the heap back, so that the next run's peak memory is its own.
            System.gc();
            System.out.println("stopped");
        }
        System.exit(0);
    }

    private void watch(Job job) {
        try {
            job.awaitEnd();
            System.out.println("done");
        } catch (Exception error) {
            if (!stopping) {
                fail(error);
            }
        }
    }

    static void fail(Throwable error) {
        error.printStackTrace();
        Runtime.getRuntime().halt(1);
    }
}
