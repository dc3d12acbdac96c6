//! The `warmcache` binary.

#[global_allocator]
static ALLOCATOR: warmcache::__Allocator = warmcache::__Allocator;

fn main() -> std::process::ExitCode {
    warmcache::__main()
}
