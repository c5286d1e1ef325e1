% Writes the files in this folder: octave write.m
save_header_format_string('# Created by Octave');
H = reshape(1:24, 2, 4, 3) / 8 + 1i * reshape(24:-1:1, 2, 4, 3) / 4;
power = 3; objective = "energy_efficiency"; phase_bits = []; weights = 1:2;
for k = 1:2, for r = 1:2, c{k, r} = H(k, 2*r-1:2*r, 1); end, end
s.note = 'good 😀'; s.H = H;
drops = struct('H', {H(:, :, 1), H(:, :, 2), H(:, :, 3)});
scale = 2; f = @(x) x * scale;
names = {'H', 'power', 'objective', 'phase_bits', 'weights', 'c', 's', 'drops'};
save('-text', 'text.mat', 'f', names{:});
save('-hdf5', 'hdf5.h5', names{:});
emoji = '😀';
save('-v7', 'v7.mat', 'emoji', names{:});
save('-binary', 'binary.mat', 'H');
