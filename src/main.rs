/// Cached blocks are made and dropped by every thread. With glibc's allocator, either all threads
/// share one lock, or each thread's heap grows towards the size of the whole cache.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    zublk::main()
}
