"""Which tests `make test` leaves out, as patterns of their names. Most of their time is compiling.

They are simulations, other processes, and the costlier cases of checks that others go through too.
"""

# CI runs these.
SLOW = [
    r"test_devices.*(three_local|processes_share)",
    r"test_a_second_process_reads|test_a_killed_study|test_a_change_in_a_formulas_function",
    r"test_the_manuals_code_runs\[(?!README)",
    r"test_the_regressor_passes_scikit_learns_checks",
    r"test_errors_come_at_their_nominal_rate\[clustered",
    r"test_replicates_are_ordinary_fits_whose_intervals_cover\[lags",
    r"test_a_study_recovers_a_partial_tie",
    r"test_every_kind_of_term_is_computed",
    r"test_family_properties.*\[(tweedie|lognormal-|beta-|geometric-|gaussian-|binomial-hurdle)",
    r"test_family_properties.*\[(negbin-(truncate|hurdle)|negbin-.*marginal|poisson-.*hurdle\(0,1)",
    r"test_dispersion_formulas_residuals_bootstraps_and_files\[(negbin1|beta|gamma)",
    r"test_a_law_with_no_mass_left",
    r"test_cmp_fits_large_counts_in_both_forms\[100000|test_cmp_rows_of_every_regime",
    r"test_series.*\[0\.01\]|test_log_density_and_two_derivatives\[truncated betabinomial",
    r"test_a_field_has_its_covariance_and_a_constant_mass|test_a_bounded_prior",
    r"test_em_ascends_to_newtons_maximum.*\[(ecm|multi-point|marginal|hurdle)",
    r"test_em_and_a_given_start",
    r"test_a_tied_smooth_maximizes",
    r"test_agrees_with_mgcv\[(negbin|surfaces|dispersion)",
    r"test_the_rules_scale|test_with_clusters_the_scale",
    r"test_a_local_quadratic_negative_binomial|test_the_curve_its_intervals_and_its_plots",
    r"test_the_other_inflations",
    r"test_with_a_hessian_they_give_errors",
    r"test_lrt_knows_which_nulls|test_functions_of_the_coefficients|test_bca_agrees_with_scipys",
    r"test_another_studys_checkpoint_is_refused",
    r"test_the_errors_allow_for_the_choice",
    r"test_a_study_can_take_a_local_fit",
    r"test_weights_and_a_power_prior|test_a_modified_weight_is",
    r"test_cross_validation_scores_held_out",
]

# Only `make test-all` runs these.
LONG = [
    r"test_errors_come_at_their_nominal_rate\[(poisson_null|inflated_null|overdispersed|amounts)",
    r"test_the_defaults_cover|test_the_binned_first_step_agrees",
    r"test_small_gaussian_samples|test_a_tie_to_a_flat_curve|test_smooths_ties_and_units",
    r"test_dispersion_formulas_residuals_bootstraps_and_files\[(tweedie|betabin|cmp|genpoisson)",
    r"test_family_properties.*\[(betabinomial|cmp|cmp_mean|genpoisson|logistic|tweedie)-",
    r"test_nested_resampling_has|test_a_bootstrap_test_inside_each_replicate",
    r"test_processes_share_the_files\[3|test_the_bootstrap_and_its_test_of_a_constant",
    r"test_glmmtmb_agrees\[(both_parts|gaussian|crossed|ar1|nested)|test_a_smooth_beside_a_random",
    r"test_weights_are_copies_within_a_group|test_effects_correlated_across_the_parts",
    r"test_the_parametric_bootstrap_draws_new|test_a_gaussian_state_is_forecast",
    r"test_it_is_an_ordinary_fit|test_under_independence_it_is_the_clustered_maximum\[options1",
    r"test_bootstraps_residuals_and_files\[switching|test_a_copula_of_a_twice_inflated",
    r"test_replicates_are_ordinary_fits_whose.*\[(state|switching|mixed|pair|gee|ingarch)",
    r"test_a_killed_process",
    r"test_bayes_latent.*(recover|undone|agree_with|the_integrals)",
    r"test_a_network_beats|test_every_jitted_entry_point|test_the_manuals_code_runs\[(pairs|mixed)",
    r"test_a_pair_is_fitted_and_predicted_as_in_memory|test_a_copula_of_two_plain_margins",
    r"test_a_zero_variance_is_a_boundary|test_a_lag_model_is_simulated_recursively",
    r"test_a_study_covers_the_curve|test_a_scenario_from_a_fit_plans|test_a_wide_window_over_two",
    r"test_the_bootstrap_can_use_either_method|test_em_under_vmap|test_penalized_em_reaches",
    r"test_no_overdispersion_is_a_boundary\[betabinomial|test_ubre_minimizes",
    r"test_the_bootstrap_holds_or_chooses|test_analyses_tests_selection_and_statistics",
    r"test_twenty_thousand_levels|test_variational_minibatches|test_screening_finds_effects_that",
]
