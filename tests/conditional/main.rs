//! Every test that needs what a machine may lack. Rust's own runner cannot skip a test once it is
//! compiled, so these have one that reports them as ignored, with the reason.

mod cgroup;
mod cluster;
mod full_disk;
mod hit_rates;
mod needs;
mod users;

#[allow(dead_code)]
#[path = "../server/filling.rs"]
mod filling;
#[allow(dead_code)]
#[path = "../server/harness.rs"]
mod harness;
#[path = "../common/replay.rs"]
mod replay;
#[allow(dead_code)]
#[path = "../common/traces.rs"]
mod traces;

#[allow(clippy::all, dead_code, missing_docs)]
mod proto {
    tonic::include_proto!("warmcache.v1");
}

use std::process::ExitCode;

use libtest_mimic::{Arguments, Completion, Trial};

fn trial(name: &str, need: fn() -> Result<(), String>, test: fn()) -> Trial {
    Trial::ignorable_test(name, move || {
        if let Err(reason) = need() {
            return Ok(Completion::ignored_with(reason));
        }
        test();
        Ok(Completion::Completed)
    })
}

macro_rules! trials {
    ($($need:path => [$($test:path,)+])+) => {
        vec![$($(trial(stringify!($test), $need, $test),)+)+]
    };
}

fn main() -> ExitCode {
    // A test that is left out of this list is dead code, which fails the lints.
    let trials = trials! {
        needs::kubernetes => [
            cluster::faults::each_key_stays_linearizable_on_kubernetes,
        ]
        needs::etcd => [
            cluster::faults::each_key_stays_linearizable_on_etcd,
            cluster::history::the_check_finds_what_a_bad_failover_would_do,
            cluster::contents::the_standby_has_every_cache_tag_deadline_and_limit_in_the_exact_order,
            cluster::contents::a_restore_reaches_the_standby,
            cluster::contents::a_take_over_of_the_standby_undoes_no_resize_and_no_deletion,
            cluster::contents::an_extension_that_arrives_after_the_old_deadline_keeps_its_entry,
            cluster::roles::any_node_answers_a_generated_stub_and_holds_it_through_a_failover,
            cluster::roles::a_healthy_pair_serves_on_without_its_coordinator_and_mends_its_record,
            cluster::roles::a_slow_standby_is_dropped_and_costs_a_primary_no_more_than_its_memory_limit,
            cluster::roles::a_take_over_waits_for_the_standby_to_confirm_a_write_that_changed_nothing,
            cluster::roles::an_invalidation_that_a_take_over_holds_up_reaches_the_new_process,
            cluster::roles::a_command_runs_once_in_each_cluster_that_it_is_given_a_node_of,
            cluster::finding::a_client_that_is_cut_off_from_the_primary_alone_goes_through_the_standby,
            cluster::finding::a_client_goes_on_when_it_hears_of_a_former_primary_late,
            cluster::restarts::after_a_stop_of_all_they_come_back_in_any_order,
            cluster::restarts::after_a_crash_of_all_either_journal_is_enough,
            cluster::restarts::after_a_crash_of_all_without_journals_the_primary_waits_for_its_standby,
            cluster::restarts::where_that_is_unsafe_an_operator_is_told_the_loss_and_decides,
            cluster::restarts::files_that_have_lost_writes_do_not_replace_those_of_the_standby,
            cluster::restarts::the_loss_of_a_recovery_is_told_by_the_present_record,
            cluster::joining::a_new_node_does_not_found_a_cluster_over_a_pair_whose_record_was_wiped,
            cluster::joining::a_node_is_refused_an_address_at_which_the_others_would_not_reach_it,
            cluster::joining::a_primary_at_its_connection_limit_gets_a_standby,
            cluster::joining::a_node_is_ready_only_once_the_primary_could_be_stopped,
            cluster::joining::a_node_with_data_of_its_own_may_found_a_cluster_but_is_not_emptied_by_joining,
            cluster::shards::scaling::one_three_five_and_two_shards_fail_no_call_and_keep_every_entry,
            cluster::shards::scaling::a_shrink_that_would_evict_says_how_much_and_keeps_the_most_recent,
            cluster::shards::scaling::a_full_node_that_grows_and_shrinks_back_loses_about_what_it_was_told,
            cluster::shards::scaling::a_node_that_has_been_emptied_keeps_its_limits,
            cluster::shards::scaling::a_scale_with_too_few_spares_says_so_or_takes_standbys,
            cluster::shards::scaling::a_removed_node_has_no_role_and_no_entries,
            cluster::shards::scaling::each_standby_comes_to_be_in_another_zone_than_its_primary,
            cluster::shards::faults::a_giver_that_is_lost_at_any_step_leaves_one_owner,
            cluster::shards::faults::a_taker_that_is_lost_at_any_step_leaves_one_owner,
            cluster::shards::faults::a_move_outlasts_take_overs_switchovers_and_its_coordinator,
            cluster::shards::faults::a_new_shard_that_is_lost_before_it_has_slots_is_replaced,
            cluster::shards::faults::the_slots_outlast_a_wiped_record_and_a_crash_of_all,
            cluster::shards::faults::a_shard_that_is_down_costs_only_its_own_keys,
            cluster::shards::faults::a_shard_that_is_there_but_stuck_holds_no_call,
            cluster::shards::calls::a_restore_after_a_scale_loses_no_moved_entry_and_leaves_none_behind,
            cluster::shards::faults::a_recovered_shard_gets_the_caches_of_the_others,
            cluster::shards::calls::any_node_answers_any_call_as_one_server_would,
            cluster::shards::calls::limits_caches_and_figures_are_those_of_the_whole_cluster,
            cluster::shards::calls::a_part_of_an_invalidation_keeps_to_its_slots_after_a_failover_and_a_crash,
            cluster::shards::calls::a_backup_is_restored_onto_another_number_of_shards,
            cluster::access::nodes_know_each_other_by_tls_and_a_token_and_etcd_knows_them_by_a_password,
        ]
        needs::private_cgroup_files => [
            cgroup::a_full_cache_moves_to_an_equal_cgroup_but_is_not_copied_within_its_own,
            cgroup::it_follows_the_cgroups_limit_and_what_others_use_of_it,
        ]
        needs::private_volume => [
            full_disk::saves_go_on_when_old_snapshots_fill_the_volume,
            full_disk::the_journal_leaves_room_for_the_snapshot_that_will_replace_it,
            full_disk::the_journal_leaves_room_for_a_snapshot_of_tiny_entries,
            full_disk::a_put_that_can_never_fit_costs_no_snapshot_and_no_other_caller,
            full_disk::a_cache_that_outgrew_its_volume_can_be_cleared_and_used_again,
            full_disk::the_newest_good_snapshot_is_never_given_up_for_space,
            full_disk::a_backup_that_fills_the_volume_does_not_fail_the_final_save,
            full_disk::a_warm_that_cannot_be_saved_is_not_served,
        ]
        needs::second_user => [
            users::what_root_writes_in_a_servers_directory_belongs_to_that_server,
            users::a_unix_socket_shuts_other_users_out,
            users::another_users_link_in_a_directory_like_tmp_is_not_followed,
        ]
        needs::second_user_on_linux => [
            users::only_the_directorys_owner_can_take_over,
        ]
        needs::traces => [
            hit_rates::lru_gives_the_exact_hits_with_or_without_a_restart,
            hit_rates::tinylfu_meets_its_targets_and_keeps_them_across_a_restart,
            hit_rates::advice_is_within_two_points_of_exact_replay,
        ]
    };
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}
